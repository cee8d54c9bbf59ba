"""The work of `jaxfts hub check`, which needs no sampler."""

from pathlib import Path

import pandas as pd

from jaxfts.cli import console
from jaxfts.hubs.checks import problems
from jaxfts.hubs.checks.checking import check_file
from jaxfts.hubs.config.hub import Hub

_LISTED = 5


def check(folder: Path, files: list[Path], profile: Path | None, every: bool) -> None:
    hub = Hub(folder, profile)
    if refused := [file for file in files if not show(file, check_file(hub, file), every)]:
        which = refused[0] if len(files) == 1 else f"{len(refused)} of the {len(files)} files"
        raise ValueError(f"the hub would refuse {which}")


def show(file: Path, found: pd.DataFrame, every: bool = False) -> bool:
    """Print a file's problems, and return whether it has none."""
    console.say(console.printable(f"{file} {'fails' if len(found) else 'passes'} the hub's rules."))
    for line in problems.summary(found, None if every else _LISTED):
        console.say("  " * (1 + line.startswith(" ")) + console.printable(line))
    return found.empty
