"""`jaxfts bench`: time this machine's devices."""

from pathlib import Path
from typing import Annotated

import typer

from jaxfts.cli import console, preparation

EXAMPLES = """Examples:

jaxfts bench

jaxfts bench --chains 256 --chains 4096 --precision float32
"""
NAMES = ("bench.csv", "bench.png")
_HEADINGS = {
    "sweeps_per_second": "sweeps/s",
    "effective_draws_per_second": "effective draws/s",
    "setup_seconds": "setup (s)",
}


def bench(
    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")] = Path(
        "bench"
    ),
    seconds: Annotated[
        int, typer.Option(help="About how long to take, compiling included.", metavar="N", min=1)
    ] = 120,
    chains: Annotated[
        list[int] | None,
        typer.Option(help="Time these many chains; may be repeated.", metavar="N", min=1),
    ] = None,
    precision: Annotated[
        str | None, typer.Option(help="float64 or float32. Default: both.", metavar="NAME")
    ] = None,
) -> None:
    """Time the sampler on this machine's devices, by number of chains and precision.

    Writes bench.csv and bench.png, with the hardware and versions. It downloads nothing.
    """
    from jaxfts.files import atomic_folder, write_csv, write_figure
    from jaxfts.studies import speed

    preparation.check_folder(out, NAMES, inputs=[])
    preparation.configure_process()
    table = speed.time_devices(
        seconds, chains or (), [precision] if precision else speed.PRECISIONS
    )
    about = speed.machine()
    with atomic_folder(out, ".jaxfts-bench-files") as folder:
        write_csv(table.round(1).assign(**about), folder / "bench.csv")
        write_figure(speed.plot_timings(table, about), folder / "bench.png", dpi=150)
    shown = table.rename(columns=_HEADINGS).to_string(index=False, float_format="{:,.0f}".format)
    described = ", ".join(f"{name}: {value}" for name, value in about.items())
    console.say(f"\n{shown}\n\n{described}\nWrote {' and '.join(NAMES)} in {out}")
