"""Run any kind of study, here or on a Dask cluster, and keep each result as it arrives."""

import os
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

from jaxfts.studies.engine import dispatch
from jaxfts.studies.engine.store import Record, Results, Store


class Arm(Protocol):
    """One method on a numbered list of tasks. It has a folder of its own in the study's."""

    def __len__(self) -> int: ...

    def settings(self) -> dict[str, Any]:
        """What must be the same for it to resume."""

    def sampler(self) -> dict[str, Any]:
        """The settings of its chains, or nothing if it has none."""

    def revision(self) -> int:
        """It rises when the same settings come to mean another model."""

    def tasks_per_job(self) -> int:
        """How many tasks fill the machine on which this is called."""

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
) -> dict[str, Results]:
    """Run what the folder lacks, failures included, and return each arm's results."""
    dispatch.check_client(client)
    store = None if out is None else Store(out)
    records: dict[str, dict[int, Record]] = {name: {} for name in arms}
    if store:
        described = {name: arm.settings() for name, arm in arms.items()}
        store.open(settings, described, {name: arm.revision() for name, arm in arms.items()})
        for name, arm in arms.items():
            records[name] = {i: each for i, each in store.read(name).items() if i < len(arm)}

    left = {name: _unfinished(arm, records[name]) for name, arm in arms.items()}
    busy = [name for name in arms if left[name]]
    for name in busy:
        if store and records[name] and store.revision(name) != arms[name].revision():
            warnings.warn(
                f"{name} in {store.folder} was begun with an earlier definition of the carry-over, "
                "and its remaining tasks use today's. To score one model, use another `out=`.",
                RuntimeWarning,
                stacklevel=4,
            )
    # A worker is asked, since this machine may be a laptop or a login node.
    sizes = dict(dispatch.run_jobs(_job_size, arms, busy, client, lambda name, error: 1))
    jobs = [
        Job(name, left[name][start : start + sizes[name]])
        for name in busy
        for start in range(0, len(left[name]), sizes[name])
    ]
    arriving = dispatch.run_jobs(_run_job, arms, jobs, client, partial(_lost, arms), _split)
    with dispatch.progress_bar(progress) as bar, closing(arriving):
        total = sum(map(len, arms.values()))
        counter = bar.add_task(title, total=total, completed=total - sum(map(len, left.values())))
        for job, finished in arriving:
            for record in finished:
                records[job.name][record.index] = record
                if store:
                    store.write(job.name, record)
            bar.advance(counter, len(finished))
    return {name: Results(arm.sampler(), records[name]) for name, arm in arms.items()}


def _unfinished(arm: Arm, done: dict[int, Record]) -> tuple[int, ...]:
    return tuple(index for index in range(len(arm)) if index not in done or done[index].reason)


def _job_size(arms: Mapping[str, Arm], name: str) -> int:
    return arms[name].tasks_per_job()


def _split(job: Job) -> list[Job]:
    return [Job(job.name, (index,)) for index in job.indices]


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
    if cases:
        yield from _run_cases(arm, cases)


def _run_cases(arm: Arm, cases: dict[int, Any]) -> Iterator[Record]:
    """An error that stops a batch may be one case's doing, so the unfinished then run alone."""
    unfinished = dict(cases)
    try:
        for index, result in arm.records(cases):
            del unfinished[index]
            yield _failure(arm, index, result) if isinstance(result, Exception) else result
    except ImportError:
        raise  # A missing extra would fail every task, and is better known at once.
    except Exception as error:
        if len(cases) == 1:
            yield from [_failure(arm, index, error) for index in unfinished]
            return
    for index, case in unfinished.items():
        yield from _run_cases(arm, {index: case})


def _lost(arms: Mapping[str, Arm], job: Job, error: Exception) -> list[Record]:
    return [_failure(arms[job.name], index, error) for index in job.indices]


def _failure(arm: Arm, index: int, error: Exception) -> Record:
    notes = "".join(f" ({note})" for note in getattr(error, "__notes__", ()))
    return Record(index, arm.labels(index), reason=f"{type(error).__name__}: {error}{notes}")
