"""Run any kind of study, here or on a Dask cluster, and keep each result as it arrives."""

import os
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

from jaxfts.studies import dispatch
from jaxfts.studies.store import Record, Store


class Arm(Protocol):
    """One method on a numbered list of tasks. It has a folder of its own in the study's."""

    def __len__(self) -> int: ...

    def settings(self) -> dict[str, Any]:
        """What must be the same for it to resume."""

    def revision(self) -> int:
        """It rises when the same settings come to mean another model."""

    def tasks_per_job(self) -> int: ...

    def labels(self, index: int) -> dict[str, Any]: ...

    def case(self, index: int) -> Any:
        """A task's data, and what its result is scored against."""

    def records(self, cases: Mapping[int, Any]) -> Iterator[tuple[int, Record | Exception]]:
        """Each case's record, or the error that stopped it."""


class Job(NamedTuple):
    """A few tasks of one arm: the unit that a worker runs, and that a kill can lose."""

    name: str
    indices: tuple[int, ...]


def complete(
    arms: Mapping[str, Arm],
    settings: dict[str, Any],
    *,
    title: str,
    out: str | os.PathLike[str] | None,
    client: Any,
    progress: bool,
) -> dict[str, dict[int, Record]]:
    """Run what the folder lacks, failures included, and return each arm's records by task."""
    dispatch.check_client(client)
    store = None if out is None else Store(out)
    records: dict[str, dict[int, Record]] = {name: {} for name in arms}
    if store:
        described = {name: arm.settings() for name, arm in arms.items()}
        store.open(settings, described, {name: arm.revision() for name, arm in arms.items()})
        for name, arm in arms.items():
            records[name] = {i: each for i, each in store.read(name).items() if i < len(arm)}

    jobs = [Job(name, each) for name, arm in arms.items() for each in _batches(arm, records[name])]
    for name in dict.fromkeys(job.name for job in jobs):
        if store and records[name] and store.revision(name) != arms[name].revision():
            warnings.warn(
                f"{name} in {store.folder} was begun with an earlier definition of the carry-over, "
                "and its remaining tasks use today's. To score one model, rename the method.",
                RuntimeWarning,
                stacklevel=4,
            )
    with dispatch.progress_bar(progress) as bar:
        total, left = sum(map(len, arms.values())), sum(len(job.indices) for job in jobs)
        counter = bar.add_task(title, total=total, completed=total - left)
        for job, finished in dispatch.run_jobs(_run_job, arms, jobs, client, partial(_lost, arms)):
            for record in finished:
                records[job.name][record.index] = record
                if store:
                    store.write(job.name, record)
            bar.advance(counter, len(finished))
    return records


def _batches(arm: Arm, done: dict[int, Record]) -> list[tuple[int, ...]]:
    size = arm.tasks_per_job()
    left = [index for index in range(len(arm)) if index not in done or done[index].reason]
    return [tuple(left[start : start + size]) for start in range(0, len(left), size)]


def _run_job(arms: Mapping[str, Arm], job: Job) -> list[Record]:
    """The tasks of a batch run together, so each is charged an equal share of its time."""
    start, cpu_start = time.perf_counter(), time.process_time()
    records = list(_records(arms[job.name], job.indices))
    seconds = (time.perf_counter() - start) / len(records)
    cpu_seconds = (time.process_time() - cpu_start) / len(records)
    return [replace(record, seconds=seconds, cpu_seconds=cpu_seconds) for record in records]


def _records(arm: Arm, indices: tuple[int, ...]) -> Iterator[Record]:
    cases = {}
    for index in indices:
        try:
            cases[index] = arm.case(index)
        except Exception as error:
            yield _failure(arm, index, error)
    if not cases:
        return
    try:
        for index, result in arm.records(dict(cases)):
            del cases[index]
            yield _failure(arm, index, result) if isinstance(result, Exception) else result
    except ImportError:
        raise  # A missing extra would fail every task, and is better known at once.
    except Exception as error:
        yield from [_failure(arm, index, error) for index in cases]


def _lost(arms: Mapping[str, Arm], job: Job, error: Exception) -> list[Record]:
    return [_failure(arms[job.name], index, error) for index in job.indices]


def _failure(arm: Arm, index: int, error: Exception) -> Record:
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
    return Record(index, arm.labels(index), reason=f"{type(error).__name__}: {error}{notes}")
