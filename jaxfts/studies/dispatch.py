"""Run jobs here or on a Dask cluster, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Result = TypeVar("Result")


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise TypeError("client must be a dask.distributed.Client: pass Client(address).")


def run_jobs(
    work: Callable[[Shared, Job], Result],
    shared: Shared,
    jobs: Sequence[Job],
    client: Any,
    lost: Callable[[Job, Exception], Result],
) -> Iterator[tuple[Job, Result]]:
    """Each job's result as it arrives; `lost` gives that of a job that kills its workers.

    Results come back to be written here, so the workers need no shared disk.
    """
    if client is None:
        yield from ((job, work(shared, job)) for job in jobs)
        return
    from distributed import KilledWorker, as_completed

    # Scattered data would die with its worker; the scheduler can make a task's result again.
    held = client.submit(lambda: shared, pure=False)
    waiting = {client.submit(work, held, job, pure=False): job for job in jobs}
    try:
        for future in as_completed(list(waiting), loop=client.loop):
            job = waiting.pop(future)
            try:
                result = future.result()
            except KilledWorker as error:
                result = lost(job, error)
            future.release()
            yield job, result
    finally:
        client.cancel([held, *waiting])


def progress_bar(show: bool) -> Progress:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    quiet = not (show and console.is_terminal)
    return Progress(*columns, console=console, transient=True, disable=quiet)
