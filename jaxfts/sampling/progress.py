"""The progress bar. It goes to standard error, and only to a terminal or a notebook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


@contextmanager
def progress_bar(wanted: bool, sweeps: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each number of sweeps made."""
    console = Console(stderr=True)
    if not wanted or not (console.is_terminal or console.is_jupyter):
        yield lambda made: None
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda made: bar.update(task, description="Sampling", total=sweeps, advance=made)
