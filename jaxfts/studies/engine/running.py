"""Run any kind of study, here or on a Dask cluster, and keep each result as it arrives."""

import os
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, SupportsIndex

from jaxfts.sampling.devices import Choice, Work, check_device, on_device
from jaxfts.sampling.progress import announce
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

    def most_tasks(self) -> int:
        """How many tasks ``outcomes`` may be given. It samples some while others are scored."""
        return 1

    def work(self, tasks: Sequence[Any]) -> Work | None:
        """What one sweep covers in a study of these tasks, or None if it has no chains."""
        return None

    def is_current(self, task: Any, record: Record) -> bool:
        """Whether a stored record still serves. The folder's settings may not fix a task's data."""
        return True


class Job(NamedTuple):
    """A few tasks of one arm: the unit that a worker runs.

    Attributes:
        work: that of the whole study, so that every job makes the same choice of device.
        batch: how many tasks run together, which is what a kill can lose.
    """

    name: str
    device: str | None
    work: Work | None
    tasks: Sequence[SupportsIndex] = ()
    batch: int = 1


def complete(
    arms: Mapping[str, Arm],
    tasks: Sequence[SupportsIndex],
    settings: dict[str, Any],
    *,
    title: str,
    out: str | os.PathLike[str] | None,
    client: Any,
    device: str | None,
    progress: bool,
) -> dict[str, Results]:
    """Run what the folder lacks, failures included, and return each arm's results.

    A task is its record's number, or an object that has that number as its ``__index__``. Every
    worker is sent all the arms, but only the tasks that it runs.
    """
    dispatch.check_client(client)
    check_device(device, is_local=client is None)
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
    # A worker chooses the device and the batch, since this machine may be a laptop or a login node.
    empty = [Job(name, device, arms[name].work(tasks)) for name in busy]
    plans = dict(dispatch.run_jobs(_plan, arms, empty, client, lambda job, error: (1, None)))
    announce(_described({job.name: plans[job][1] for job in empty}, client), progress)
    jobs = []
    for job in empty:
        # Here a job's batches are stored one by one, so it can be long. A worker's come together.
        own, batch = left[job.name], plans[job][0]
        size = batch * (max(arms[job.name].most_tasks() // batch, 1) if client is None else 1)
        parts = (own[start : start + size] for start in range(0, len(own), size))
        jobs += [job._replace(tasks=part, batch=batch) for part in parts]
    if client is None:
        arriving = _run_here(arms, jobs)
    else:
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


def _plan(arms: Mapping[str, Arm], job: Job) -> tuple[int, Choice | None]:
    with on_device(job.device, job.work) as choice:
        return arms[job.name].tasks_per_job(), choice


def _described(choices: Mapping[str, Choice | None], client: Any) -> str:
    """Where the arms sample, and why. They are named only if they do not share a platform."""
    found: dict[str, tuple[Choice, list[str]]] = {}
    for name, choice in choices.items():
        if choice:
            own = choice if client is None else choice._replace(where=f"a worker's {choice.where}")
            found.setdefault(choice.platform, (own, []))[1].append(name)
    return "; ".join(
        f"{', '.join(names)} {choice}" if len(found) > 1 else str(choice)
        for choice, names in found.values()
    )


def _split(job: Job) -> list[Job]:
    return [job._replace(tasks=[task]) for task in job.tasks]


def _run_job(arms: Mapping[str, Arm], job: Job) -> list[Record]:
    return list(chain.from_iterable(records for _, records in _run_here(arms, [job])))


def _run_here(
    arms: Mapping[str, Arm], jobs: Sequence[Job]
) -> Generator[tuple[Job, list[Record]], None, None]:
    """Yield the records of each batch as it ends."""
    for job in jobs:
        records = _records(arms[job.name], job.tasks)
        with on_device(job.device, job.work), closing(records):
            while finished := _timed(islice(records, job.batch)):
                yield job, finished


def _timed(batch: Iterator[Record]) -> list[Record]:
    """The tasks of a batch run together, so each is charged an equal share of its time."""
    start, cpu_start = time.perf_counter(), time.process_time()
    records = list(batch)
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    count = len(records)
    return [replace(x, seconds=seconds / count, cpu_seconds=cpu_seconds / count) for x in records]


def _records(arm: Arm, tasks: Sequence[SupportsIndex]) -> Generator[Record, None, None]:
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
