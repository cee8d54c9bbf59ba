"""Run methods on tasks, here or on a Dask cluster, and keep each result as it arrives."""

import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from jaxfts.results.intervals import check_level
from jaxfts.studies.evaluation import evaluate
from jaxfts.studies.forecasters import Forecaster, Methods, Outcome, resolve
from jaxfts.studies.store import Record, Store
from jaxfts.studies.study import Study, gather
from jaxfts.studies.tasks import Case, Tasks


@dataclass(frozen=True)
class Job:
    """A few tasks for one method: the unit that a worker runs, and that a kill can lose."""

    name: str
    forecaster: Forecaster
    indices: tuple[int, ...]
    level: float


def run(
    tasks: Tasks,
    methods: Methods,
    *,
    level: float,
    out: str | os.PathLike[str] | None,
    client: Any,
    progress: bool,
) -> Study:
    """Run what the folder lacks, failures included, and return the whole study."""
    check_level(level)
    if client is not None and not hasattr(client, "submit"):
        raise TypeError("client must be a dask.distributed.Client: pass Client(address).")
    forecasters = resolve(methods)
    store = None if out is None else Store(out)
    if store:
        described = {name: forecaster.settings() for name, forecaster in forecasters.items()}
        revisions = {name: forecaster.revision(tasks) for name, forecaster in forecasters.items()}
        store.open(tasks.settings() | {"level": level}, described, revisions)
    records = {name: store.read(name) if store else {} for name in forecasters}

    jobs = [
        Job(name, forecaster, indices, level)
        for name, forecaster in forecasters.items()
        for indices in _batches(len(tasks), records[name], forecaster.tasks_per_job(tasks))
    ]
    for name in dict.fromkeys(job.name for job in jobs):
        if store and records[name] and store.revision(name) != revisions[name]:
            warnings.warn(
                f"{name} in {store.folder} was begun with an earlier definition of the carry-over, "
                "and its remaining tasks use today's. To score one model, rename the method.",
                RuntimeWarning,
                stacklevel=3,
            )
    results = _here(tasks, jobs) if client is None else _on_cluster(tasks, jobs, client)
    with _progress(progress) as bar:
        total, left = len(tasks) * len(forecasters), sum(len(job.indices) for job in jobs)
        counter = bar.add_task("Forecasts", total=total, completed=total - left)
        for job, finished in results:
            for record in finished:
                records[job.name][record.index] = record
                if store:
                    store.write(job.name, record)
            bar.advance(counter, len(finished))

    study = gather(records, level)
    _warn_of_failures(study)
    return study


def _batches(count: int, done: dict[int, Record], size: int) -> list[tuple[int, ...]]:
    left = [index for index in range(count) if index not in done or done[index].reason]
    return [tuple(left[start : start + size]) for start in range(0, len(left), size)]


def _progress(show: bool) -> Progress:
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    quiet = not (show and console.is_terminal)
    return Progress(*columns, console=console, transient=True, disable=quiet)


def _warn_of_failures(study: Study) -> None:
    if len(failures := study.failures):
        first = failures.iloc[0]
        warnings.warn(
            f"{len(failures)} of {len(study.runs)} forecasts failed and are left out of the "
            f"scores; the study's failures table has them all. {first.method}: {first.reason}",
            RuntimeWarning,
            stacklevel=4,
        )


def _here(tasks: Tasks, jobs: list[Job]) -> Iterator[tuple[Job, list[Record]]]:
    for job in jobs:
        yield job, _run_job(tasks, job)


def _on_cluster(tasks: Tasks, jobs: list[Job], client: Any) -> Iterator[tuple[Job, list[Record]]]:
    """Results come back to be written here, so the workers need no shared disk."""
    from distributed import KilledWorker, as_completed

    # Scattered data would die with its worker; the scheduler can make a task's result again.
    shared = client.submit(lambda: tasks, pure=False)
    waiting = {client.submit(_run_job, shared, job, pure=False): job for job in jobs}
    try:
        for future in as_completed(list(waiting), loop=client.loop):
            job = waiting.pop(future)
            try:
                records = future.result()
            except KilledWorker as error:
                records = [_failure(tasks, index, error) for index in job.indices]
            future.release()
            yield job, records
    finally:
        client.cancel([shared, *waiting])


def _run_job(tasks: Tasks, job: Job) -> list[Record]:
    """The tasks of a batch run together, so each is charged an equal share of its time."""
    start, cpu_start = time.perf_counter(), time.process_time()
    records = list(_records(tasks, job))
    seconds = (time.perf_counter() - start) / len(records)
    cpu_seconds = (time.process_time() - cpu_start) / len(records)
    return [replace(record, seconds=seconds, cpu_seconds=cpu_seconds) for record in records]


def _records(tasks: Tasks, job: Job) -> Iterator[Record]:
    cases = {}
    for index in job.indices:
        try:
            cases[index] = tasks.case(index)
        except Exception as error:
            yield _failure(tasks, index, error)
    if not cases:
        return
    try:
        for index, outcome in job.forecaster.forecasts(dict(cases), tasks):
            yield _scored(tasks, index, cases.pop(index), outcome, job.level)
    except ImportError:
        raise  # A missing extra would fail every task, and is better known at once.
    except Exception as error:
        yield from [_failure(tasks, index, error) for index in cases]


def _scored(
    tasks: Tasks, index: int, case: Case, outcome: Outcome | Exception, level: float
) -> Record:
    if isinstance(outcome, Exception):
        return _failure(tasks, index, outcome)
    try:
        forecasts, peaks = evaluate(outcome.prediction, case, level)
    except Exception as error:
        return _failure(tasks, index, error)
    return Record(index, tasks.labels(index), forecasts, peaks, outcome.ess)


def _failure(tasks: Tasks, index: int, error: Exception) -> Record:
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
    return Record(index, tasks.labels(index), reason=f"{type(error).__name__}: {error}{notes}")
