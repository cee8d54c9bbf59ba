"""Run jobs here or on a Dask cluster, with a progress bar."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

Shared = TypeVar("Shared")
Job = TypeVar("Job")
Result = TypeVar("Result")


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise TypeError("`client=` must be a dask.distributed.Client: pass Client(address).")


def run_jobs(
    work: Callable[[Shared, Job], Result],
    shared: Shared,
    jobs: Sequence[Job],
    client: Any,
    lost: Callable[[Job, Exception], Result],
    split: Callable[[Job], Sequence[Job]] = lambda job: [job],
) -> Generator[tuple[Job, Result], None, None]:
    """Yield each result as it arrives. The caller stores it, so workers need no shared disk.

    Dask gives up on all the jobs of a worker that keeps dying, whichever of them is the cause. So
    `split` cuts each into its tasks, and they are tried again. `lost` gives the result of one that
    still kills its workers when nothing runs beside it.
    """
    if client is None:
        yield from ((job, work(shared, job)) for job in jobs)
        return
    from jaxfts.studies.engine.cluster import attempt

    suspects = yield from attempt(work, shared, jobs, client)
    tasks = [task for job, _ in suspects for task in split(job)]
    if len(tasks) > len(suspects):  # most are healthy, and need not wait their turn
        suspects = yield from attempt(work, shared, tasks, client)
        tasks = [task for task, _ in suspects]
    for task in tasks:
        for _, error in (yield from attempt(work, shared, [task], client)):
            yield task, lost(task, error)


def progress_bar(show: bool) -> Progress:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    quiet = not (show and console.is_terminal)
    return Progress(*columns, console=console, transient=True, disable=quiet)
