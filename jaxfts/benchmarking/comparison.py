"""``benchmark``: each sampler in turn, on one posterior and the same cores."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxfts.assembly import Model
from jaxfts.assembly.checks import check_fittable
from jaxfts.benchmarking import ours, own_file, own_function, posing, processes, shipped
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.benchmarking.table import FAILED, MISSING, Row, row_of, table_of
from jaxfts.compiling import cache
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.sampling.run import Settings
from jaxfts.studies.speed import machine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Peer = str | os.PathLike[str] | Callable[..., Any]
_log = logging.getLogger("jaxfts")


@dataclass(frozen=True, repr=False)
class Benchmark:
    """Samplers side by side. ``jaxfts.benchmark`` makes one.

    Attributes:
        table: a row for each sampler, jaxfts first.
        machine: the hardware and versions.
    """

    table: pd.DataFrame
    machine: dict[str, str]

    def plot(self) -> "Figure":
        """Each sampler's speed, compile time and memory."""
        from jaxfts.benchmarking.plot import plot_comparison

        about = "{processor}, cores used: {cores}; jaxfts {jaxfts}, jax {jax}"
        return plot_comparison(self.table, about.format_map(self.machine))

    def __repr__(self) -> str:
        return self.table.drop(columns="note").to_string(index=False)


def benchmark(
    data: Curves,
    model: Model | None = None,
    *,
    peers: Peer | Iterable[Peer] | Mapping[str, Peer] = tuple(shipped.PACKAGES),
    seconds: float = 60,
    cores: int | None = None,
    seed: int = 0,
    **settings: Any,
) -> Benchmark:
    """Run jaxfts and other samplers on one posterior, and compare their speed and their draws.

    A peer that fails or is not installed gets a row that says so, and the rest go on.

    Args:
        data, model: as for ``fit``. The shipped peers take one place, and the paper's model.
        peers: "numpy", "numpyro", "nutpie" and "stan"; a function of your own, or its name as
            "module:function" or "file.py:function"; or a CSV file of draws. A dict names them.
        seconds: how long each peer samples, warm-up included. Compiling comes on top.
        cores: how many each sampler has; by default up to four, one for each of ``fit``'s chains.
        seed: for every sampler. A run that ends by the clock varies in length all the same.
        settings: those of ``fit``, for jaxfts.
    """
    model = Model() if model is None else model
    if not isinstance(seconds, Real) or not 0 < seconds < math.inf:
        raise ValueError(f"`seconds=` must be a positive number, not {seconds!r}.")
    used = _cores(cores)
    settings = {"chains": max(Settings.chains, len(used)), "seed": seed} | settings
    checked = Settings(**{name: x for name, x in settings.items() if name in vars(Settings)})
    check_fittable(data, model, checked.precision)
    named = _named(peers)
    with TemporaryDirectory(prefix="jaxfts-bench-") as scratch:
        folder = cache.folder or Path(scratch)
        # Whatever can be refused is refused before anything runs.
        runs = {
            name: _run_of(peer, data, model, used, folder, seconds=seconds, seed=seed)
            for name, peer in named.items()
        }
        _log.info("Running %s.", ours.NAME)
        reference = ours.measure(data, model, used, **settings)
        rows = {ours.NAME: row_of(reference, reference)}
        rows |= {name: _row(name, run, reference) for name, run in runs.items()}
    for name, row in rows.items():
        if row["note"]:
            _log.warning("%s (%s): %s.", name, row["status"], row["note"].rstrip("."))
    return Benchmark(table_of(rows), machine() | {"cores": str(len(used))})


def _row(name: str, run: Callable[[], Measurement] | str, reference: Measurement) -> Row:
    if isinstance(run, str):
        return {"status": MISSING, "note": run}
    _log.info("Running %s.", name)
    try:
        return row_of(run(), reference)
    except Exception as error:  # whatever it was, the other samplers' results stand
        return {"status": FAILED, "note": " ".join(str(error).split()) or repr(error)}


def _run_of(
    peer: Peer, data: Curves, model: Model, cores: list[int], folder: Path, **budget: Any
) -> Callable[[], Measurement] | str:
    """What measures this peer, or else what to install for it."""
    if isinstance(peer, str) and peer in shipped.PACKAGES:
        problem = posing.problem_for(data, model)
        return shipped.lacking(peer) or partial(
            shipped.measure, peer, problem, cores, folder, **budget
        )
    points = posing.forecast_points(data)
    if not callable(peer):
        peer = os.fspath(peer)
        if Path(peer).is_file() and not peer.endswith(".py"):
            found = own_file.read(Path(peer), points)
            return lambda: found
        home, _, name = peer.rpartition(":")
        if not home or not name.isidentifier():
            raise ValueError(
                f"`peers=` has {peer!r}, which is none of {', '.join(shipped.PACKAGES)}, no file "
                "of draws that exists, and no function written as file.py:function."
            )
        if home.endswith(".py") and not Path(home).is_file():
            raise FileNotFoundError(f"`peers=` has {peer!r}, and there is no file {home}.")
    return partial(own_function.measure, peer, (data, model), cores, points=points, **budget)


def _named(peers: Any) -> dict[str, Peer]:
    if isinstance(peers, str | os.PathLike) or callable(peers):
        peers = [peers]
    pairs = list(peers.items() if isinstance(peers, Mapping) else ((_name(x), x) for x in peers))
    names = [ours.NAME, *(str(name) for name, _ in pairs)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"`peers=` would give {repeated[0]!r} two rows, since {ours.NAME} always has one; "
            "list each sampler once (in Python, a dict gives them names)."
        )
    return {str(name): peer for name, peer in pairs}


def _name(peer: Any) -> str:
    if not (callable(peer) or isinstance(peer, str | os.PathLike)):
        raise TypeError(f"A peer is a name, a function or a path, not {type(peer).__name__}.")
    return getattr(peer, "__name__", type(peer).__name__) if callable(peer) else os.fspath(peer)


def _cores(count: int | None) -> list[int]:
    cores = processes.available_cores()
    count = min(len(cores), Settings.chains) if count is None else count
    if whole_number("cores", count, least=1) > len(cores):
        raise ValueError(
            f"`cores={count}` is more than this process has; use at most {len(cores)}."
        )
    return cores[:count]
