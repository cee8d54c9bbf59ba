"""Run any kind of study, here or on a Dask cluster, and keep each result as it arrives."""

import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, SupportsIndex

from jaxfts.studies.engine import dispatch
from jaxfts.studies.engine.store import Record, Results, Store


class Arm(ABC):
    """One method as a study runs it on each task. It has a folder of its own in the study's."""

    revised = "the model"  # what a warning names when the revision has changed

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What must be the same for it to resume."""

    @abstractmethod
    def labels(self, task: Any) -> dict[str, Any]:
        """The columns that name a task in the tables."""

    @abstractmethod
    def outcomes(self, cases: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
        """Yield each task with what the method made of its case, or the error that stopped it."""

    @abstractmethod
    def record(self, task: Any, case: Any, outcome: Any) -> Record:
        """What is kept of an outcome."""

    def case(self, task: Any) -> Any:
        """A task's data, and what its outcome is scored against."""
        return task

    def sampler(self) -> dict[str, Any]:
        """The settings of its chains, or nothing if it has none."""
        return {}

    def revision(self) -> int:
        """A number that rises when the same settings come to mean another model."""
        return 1

    def tasks_per_job(self) -> int:
        """How many tasks fill the machine on which this is called."""
        return 1

    def is_current(self, task: Any, record: Record) -> bool:
        """Whether a stored record still serves. The folder's settings may not fix a task's data."""
        return True


class Job(NamedTuple):
    """A few tasks of one arm: the unit that a worker runs, and that a kill can lose."""

    name: str
    tasks: Sequence[SupportsIndex]


def complete(
    arms: Mapping[str, Arm],
    tasks: Sequence[SupportsIndex],
    settings: dict[str, Any],
    *,
    title: str,
    out: str | os.PathLike[str] | None,
    client: Any,
    progress: bool,
) -> dict[str, Results]:
    """Run what the folder lacks, failures included, and return each arm's results.

    A task is its record's number, or an object that has that number as its ``__index__``. Every
    worker is sent all the arms, but only the tasks that it runs.
    """
    dispatch.check_client(client)
    store = None if out is None else Store(out)
    records: dict[str, dict[int, Record]] = {name: {} for name in arms}
    if store:
        described = {name: arm.settings() for name, arm in arms.items()}
        store.open(settings, described, {name: arm.revision() for name, arm in arms.items()})
        records = {name: _reusable(store, name, arm, tasks) for name, arm in arms.items()}

    left = {name: [task for task in tasks if int(task) not in records[name]] for name in arms}
    busy = [name for name in arms if left[name]]
    for name in busy:
        if store and records[name] and store.revision(name) != arms[name].revision():
            warnings.warn(
                f"{name} in {store.folder} was begun with an earlier definition of "
                f"{arms[name].revised}, and its remaining tasks use today's. To score one model, "
                "use another `out=`.",
                RuntimeWarning,
                stacklevel=4,
            )
    # A worker chooses the size of a job, since this machine may be a laptop or a login node.
    sizes = dict(dispatch.run_jobs(_job_size, arms, busy, client, lambda name, error: 1))
    jobs = [
        Job(name, left[name][start : start + sizes[name]])
        for name in busy
        for start in range(0, len(left[name]), sizes[name])
    ]
    arriving = dispatch.run_jobs(_run_job, arms, jobs, client, partial(_lost, arms), _split)
    with dispatch.progress_bar(progress) as bar, closing(arriving):
        done = sum(map(len, records.values()))
        counter = bar.add_task(title, total=len(arms) * len(tasks), completed=done)
        for job, finished in arriving:
            for record in finished:
                records[job.name][record.index] = record
                if store:
                    store.write(job.name, record)
            bar.advance(counter, len(finished))
    return {name: Results(arm.sampler(), records[name]) for name, arm in arms.items()}


def _reusable(
    store: Store, name: str, arm: Arm, tasks: Sequence[SupportsIndex]
) -> dict[int, Record]:
    stored = store.read(name)
    pairs = ((task, stored[int(task)]) for task in tasks if int(task) in stored)
    return {
        each.index: each for task, each in pairs if not each.reason and arm.is_current(task, each)
    }


def _job_size(arms: Mapping[str, Arm], name: str) -> int:
    return arms[name].tasks_per_job()


def _split(job: Job) -> list[Job]:
    return [Job(job.name, [task]) for task in job.tasks]


def _run_job(arms: Mapping[str, Arm], job: Job) -> list[Record]:
    """The tasks of a batch run together, so each is charged an equal share of its time."""
    start, cpu_start = time.perf_counter(), time.process_time()
    records = list(_records(arms[job.name], job.tasks))
    seconds = (time.perf_counter() - start) / len(records)
    cpu_seconds = (time.process_time() - cpu_start) / len(records)
    return [replace(record, seconds=seconds, cpu_seconds=cpu_seconds) for record in records]


def _records(arm: Arm, tasks: Sequence[SupportsIndex]) -> Iterator[Record]:
    cases = {}
    for task in tasks:
        try:
            cases[task] = arm.case(task)
        except Exception as error:
            yield _failure(arm, task, error)
    if cases:
        yield from _run_cases(arm, cases)


def _run_cases(arm: Arm, cases: dict[SupportsIndex, Any]) -> Iterator[Record]:
    """An error that stops a batch may be one case's doing, so the unfinished then run alone."""
    unfinished = dict(cases)
    try:
        for task, outcome in arm.outcomes(cases):
            yield _record(arm, task, unfinished.pop(task), outcome)
    except ImportError:
        raise  # A missing extra would fail every task, and is better known at once.
    except Exception as error:
        if len(cases) == 1:
            yield from [_failure(arm, task, error) for task in unfinished]
            return
    for task, case in unfinished.items():
        yield from _run_cases(arm, {task: case})


def _record(arm: Arm, task: SupportsIndex, case: Any, outcome: Any) -> Record:
    if isinstance(outcome, Exception):
        return _failure(arm, task, outcome)
    try:
        return arm.record(task, case, outcome)
    except Exception as error:
        return _failure(arm, task, error)


def _lost(arms: Mapping[str, Arm], job: Job, error: Exception) -> list[Record]:
    return [_failure(arms[job.name], task, error) for task in job.tasks]


def _failure(arm: Arm, task: SupportsIndex, error: Exception) -> Record:
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
    return Record(int(task), arm.labels(task), reason=f"{type(error).__name__}: {error}{notes}")
