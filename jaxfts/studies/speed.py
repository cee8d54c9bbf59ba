"""How fast this machine's devices sample: London's measles, by number of chains and precision."""

import logging
import math
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from jaxfts._version import __version__
from jaxfts.assembly import Model
from jaxfts.datasets import london_measles
from jaxfts.memory import available_memory
from jaxfts.results import arviz_compat
from jaxfts.results.fit import Fit
from jaxfts.sampling import driver
from jaxfts.sampling.job import Job
from jaxfts.sampling.layout import choose_layout, cores
from jaxfts.sampling.run import Run, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRECISIONS = ("float64", "float32")
_PILOT = Settings(draws=1000)  # its effective draws a sweep are taken to hold for more chains
_LEAST_SWEEPS, _MOST_TIMED_SECONDS = 4, 4.0
_MEMORY_SHARE = 0.1  # of the free memory, for a timed run's draws
_GPU_CHAINS = (4, 1024, 64, 8192)  # each compiles, so the most telling go first
_log = logging.getLogger("jaxfts")


@dataclass(frozen=True)
class Timing:
    """Rates are over all the chains, and leave out warm-up and compiling."""

    device: str
    precision: str
    chains: int
    sweeps_per_second: float
    effective_draws_per_second: float
    setup_seconds: float  # to compile or load this row's programs, and start its chains


def time_devices(
    seconds: float, chains: Sequence[int] = (), precisions: Sequence[str] = PRECISIONS
) -> pd.DataFrame:
    """A row for each platform, precision and number of chains, timed in about `seconds`.

    Given no ``chains``, it chooses them, and begins no more rows once a platform's time is up.
    """
    platforms = list(dict.fromkeys([jax.default_backend(), "cpu"]))
    rows: list[Timing] = []
    cases = [(name, precision) for name in platforms for precision in precisions]
    for precision in precisions:
        Settings(precision=precision)  # refuses a bad one now
    end = time.monotonic() + seconds
    for done, (name, precision) in enumerate(cases):
        share = (end - time.monotonic()) / (len(cases) - done)
        with jax.default_device(name):
            rows += _time_case(precision, chains, time.monotonic() + share)
    table = pd.DataFrame(map(asdict, rows)).sort_values(["device", "precision", "chains"])
    return table.reset_index(drop=True)


def _time_case(precision: str, chains: Sequence[int], end: float) -> Iterator[Timing]:
    layout, settings = choose_layout(1, 1), replace(_PILOT, precision=precision)
    on_cpu = layout.devices[0].platform == "cpu"
    kind = f"{cores()} CPU cores" if on_cpu else layout.devices[0].device_kind
    device = kind if len(layout.devices) == 1 else f"{len(layout.devices)} × {kind}"
    _log.info("Timing %s in %s.", device, precision)
    job = Job.new(london_measles(), Model(), settings)
    compiling = _seconds(lambda: driver.start_groups([job], choose_layout(settings.chains, 1)))
    pilot = driver.sample(job)
    least = arviz_compat.ess(Fit(pilot).forecast().log_mean.values).min()
    efficiency = least / (settings.chains * settings.draws)
    counts = chains or (sorted({1, cores(), 4 * cores(), 32 * cores()}) if on_cpu else _GPU_CHAINS)
    for done, count in enumerate(counts):
        left = end - time.monotonic()
        if left < 0 and done and not chains and not on_cpu:
            _log.warning("No time was left for %d chains on %s; raise `seconds=`.", count, device)
            continue
        rate, setup = _sweep_rate(pilot, count, min(left / len(counts) / 2, _MOST_TIMED_SECONDS))
        setup += compiling * (done == 0)
        yield Timing(device, precision, count, rate, rate * efficiency, setup)


def _sweep_rate(pilot: Run, chains: int, seconds: float) -> tuple[float, float]:
    """Sweeps a second of chains that go on from the pilot's, and the time to set them up.

    The rate is of a whole run that keeps every draw, so it includes the driver's own costs.
    """

    def job(draws: int) -> Job:
        settings = replace(pilot.settings, chains=chains, warmup=0, draws=draws)
        return Job.new(pilot.data, pilot.model, settings, start=pilot)

    def run(draws: int) -> float:
        ready = job(draws)
        return _seconds(lambda: driver.sample(ready))

    setup, bare = run(1), run(1)
    most = max(int(_MEMORY_SHARE * available_memory() / (chains * job(1).bytes_per_draw)), 1)
    draws, seconds = min(_LEAST_SWEEPS, most), max(seconds, 4 * bare)
    while (taken := run(draws)) < seconds / 2 + bare and draws < most:
        draws = min(math.ceil(draws * seconds / max(taken - bare, seconds / 16)), most)
    # Starting the chains is no part of a sweep, but a noisy time for it must not swell the rate.
    return chains * (draws - 1) / max(taken - bare, taken / 2), setup


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def machine() -> dict[str, str]:
    """The hardware and versions, without which a timing says little."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    plugins = {each.value for each in entry_points(group="jax_plugins")}  # as for CUDA 12 or 13
    return {
        "processor": next(names, platform.processor() or platform.machine()),
        "system": f"{platform.system()} {platform.machine()}",
        "backend": ", ".join([jax.default_backend(), *sorted(plugins)]),
        "python": platform.python_version(),
        "jaxfts": __version__,
    } | {name: version(name) for name in ("jax", "jaxlib")}


def plot_timings(table: pd.DataFrame, about: dict[str, str]) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, StrMethodFormatter

    figure = Figure(figsize=(9, 4), layout="constrained")
    titles = {
        "sweeps_per_second": "Sweeps a second, over all chains",
        "effective_draws_per_second": "Effective forecast draws a second",
    }
    for panel, (column, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for (device, precision), rows in table.groupby(["device", "precision"]):
            panel.plot(rows["chains"], rows[column], "o-", label=f"{device}, {precision}")
        panel.set(xscale="log", xlabel="Chains", title=title)
        if table[column].max() > 20 * table[column].min():
            panel.set_yscale("log")
        else:
            panel.set_ylim(bottom=0)
        panel.set_xticks(table["chains"].unique())
        panel.tick_params("x", which="minor", bottom=False)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axis.set_minor_formatter(NullFormatter())
        panel.grid(alpha=0.3)
    panel.legend(frameon=False)
    versions = ", ".join(f"{name} {about[name]}" for name in ("jaxfts", "jax"))
    caption = (
        f"London's measles, 22 seasons of 53 weeks, 6 factors. {about['processor']}; {versions}"
    )
    figure.supxlabel(caption, fontsize="small", parse_math=False)
    return figure
