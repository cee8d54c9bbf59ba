"""The progress bar, and the line before it. They are shown only on a terminal or in a notebook."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

Tick = Callable[[float], None]
logger = logging.getLogger("jaxfts")


def announce(where_and_why: object, progress: bool) -> None:
    """Log where the chains run, if that is news. Unless the log is read, show it with the bar."""
    if not where_and_why:
        return
    logger.info(line := f"Sampling {where_and_why}.")
    if progress and not (logger.isEnabledFor(logging.INFO) and logger.hasHandlers()):
        _show(line)


@lru_cache(maxsize=1)  # so that a loop of fits does not repeat it
def _show(line: str) -> None:
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        console.print(line, markup=False, highlight=False, soft_wrap=True)


def unseen(made: float) -> None:
    """The tick of a run that has no bar."""


class Bar:
    """It counts sweeps of all a fit's chains, and does nothing if it is not shown."""

    def __init__(self, shown: "Progress | None", sweeps: int) -> None:
        self._shown, self._sweeps, self._text = shown, sweeps, "Sampling"
        if shown is not None:
            self._task = shown.add_task("Compiling", total=None)

    def tick(self, made: float) -> None:
        if self._shown is not None:
            self._shown.update(self._task, description=self._text, total=self._sweeps, advance=made)

    def extend(self, sweeps: int, reason: str) -> None:
        self._sweeps, self._text = self._sweeps + sweeps, f"Sampling: {reason}"
        self.tick(0)


@contextmanager
def progress_bar(wanted: bool, sweeps: int, where_and_why: object = None) -> Iterator[Bar]:
    announce(where_and_why, wanted)
    if wanted:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        # Without its widgets, a notebook would get a warning in place of the bar.
        if find_spec("ipywidgets") if console.is_jupyter else console.is_terminal:
            with Progress(console=console, transient=True, redirect_stdout=False) as shown:
                yield Bar(shown, sweeps)
            return
    yield Bar(None, sweeps)
