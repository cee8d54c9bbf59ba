"""The progress bar. It goes to standard error, and only to a terminal or a notebook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

Tick = Callable[[float], None]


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
def progress_bar(wanted: bool, sweeps: int) -> Iterator[Bar]:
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
