"""`jaxfts bench`: time this machine's devices, or compare samplers on a table of counts."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from jaxfts.cli import console, preparation
from jaxfts.cli.options import ModelOptions, given_fields, option
from jaxfts.cli.table_options import TableOptions

EXAMPLES = """Examples:

jaxfts bench

jaxfts bench --chains 256 --chains 4096 --precision float32

jaxfts bench cases.csv --peers numpy,numpyro,nutpie,stan

jaxfts bench cases.csv --peers stan,mine.py:sample,draws.csv
"""
NAMES = ("bench.csv", "bench.png")
_HEADINGS = {
    "sweeps_per_second": "sweeps/s",
    "effective_draws_per_second": "effective draws/s",
    "setup_seconds": "setup (s)",
}
_DEVICE_SECONDS = 120
_SECONDS = (
    f"About how long to take, compiling included; by default {_DEVICE_SECONDS}. "
    "With peers, how long each samples; by default 60."
)
_PEERS = (
    "Of numpy, numpyro, nutpie and stan, by default all; or your own, as file.py:function, "
    "module:function or a CSV file of draws."
)
_compare = partial(option, "Comparing samplers", metavar="N")


@dataclass(frozen=True)
class PeerOptions:
    """The arguments of `benchmark`. One that is not given keeps the library's default."""

    peers: Annotated[list[str] | None, _compare(_PEERS, metavar="A,B")] = None
    cores: Annotated[int | None, _compare("For each sampler. Default: up to 4.", min=1)] = None
    thin: Annotated[int | None, _compare("Run jaxfts this many times as long.", min=1)] = None
    seed: Annotated[int | None, _compare("For every sampler.", min=0)] = None


def bench(
    peers: PeerOptions,
    table: TableOptions,
    model: ModelOptions,
    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")] = Path(
        "bench"
    ),
    seconds: Annotated[int | None, typer.Option(help=_SECONDS, metavar="N", min=1)] = None,
    chains: Annotated[
        list[int] | None,
        typer.Option(help="Time these many chains; may be repeated.", metavar="N", min=1),
    ] = None,
    precision: Annotated[
        str | None,
        typer.Option(
            help="float64 or float32. Default: both; with peers, float64.", metavar="NAME"
        ),
    ] = None,
) -> None:
    """Time the sampler on this machine's devices; or with FILE or --peers, beside other samplers.

    Writes bench.csv and bench.png, with the hardware and versions. It downloads nothing.
    """
    if table.file is None and not peers.peers:
        if (peers, table, model) != (PeerOptions(), TableOptions(), ModelOptions()):
            raise ValueError("those options are for comparing samplers: add FILE or --peers")
        _time_devices(out, seconds or _DEVICE_SECONDS, chains or [], precision)
        return
    from jaxfts.cli.bench_peers import run

    if len(chains or ()) > 1:
        raise ValueError("with peers, --chains sets jaxfts's chains: give it once")
    given = {"seconds": seconds, "chains": chains[0] if chains else None, "precision": precision}
    run(table, model, out, given_fields(peers) | {name: x for name, x in given.items() if x})


def _time_devices(out: Path, seconds: int, chains: list[int], precision: str | None) -> None:
    from jaxfts.files import atomic_folder, write_csv, write_figure
    from jaxfts.studies import speed

    preparation.check_folder(out, NAMES, inputs=[])
    preparation.configure_process()
    table = speed.time_devices(seconds, chains, [precision] if precision else speed.PRECISIONS)
    about = speed.machine()
    with atomic_folder(out, ".jaxfts-bench-files") as folder:
        write_csv(table.round(1).assign(**about), folder / "bench.csv")
        write_figure(speed.plot_timings(table, about), folder / "bench.png", dpi=150)
    shown = table.rename(columns=_HEADINGS).to_string(index=False, float_format="{:,.0f}".format)
    described = ", ".join(f"{name}: {value}" for name, value in about.items())
    console.say(f"\n{shown}\n\n{described}\nWrote {' and '.join(NAMES)} in {out}")
