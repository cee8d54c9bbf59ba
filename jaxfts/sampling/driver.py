"""Run chains in chunks. Between chunks draws leave the device, and Ctrl-C and checkpoints work."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfts.model.state import State
from jaxfts.sampling.checks import check_memory
from jaxfts.sampling.chunk import Columns, record_bytes
from jaxfts.sampling.groups import Group, fetch_states, make_groups, restored
from jaxfts.sampling.job import Job
from jaxfts.sampling.layout import Layout, choose_layout, slots_for
from jaxfts.sampling.pacing import Pace, plan_chunk
from jaxfts.sampling.programs import compile_programs, jax_settings
from jaxfts.sampling.progress import Tick, unseen
from jaxfts.sampling.run import Run, SamplingError, Settings, kept_after

CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.1  # and checkpoints are spaced to take at most this share of the time

Checkpoint = Callable[[Run], None] | None


class _Call(NamedTuple):
    """What one compiled call gave. The state and the records are still on the device."""

    state: State
    finite: np.ndarray
    records: list[Any]  # of the kept draws alone, in pieces
    columns: Columns
    seconds: float


def sample(job: Job, *, tick: Tick = unseen, checkpoint: Checkpoint = None) -> Run:
    """Run one data set's chains to the end, from their start or from an earlier run."""
    check_memory(job.bytes_per_draw, job.settings)
    layout = choose_layout(job.settings.chains, job.problem.data.counts.size)
    (result,) = sample_batch([job], layout, tick, checkpoint)
    if isinstance(result, SamplingError):
        raise result
    return result


def resume(run: Run, *, tick: Tick = unseen, checkpoint: Checkpoint = None) -> Run:
    """Finish ``run.settings``. The draws are those of a run that was never stopped."""
    if run.sweeps >= run.settings.sweeps:
        return run
    return sample(Job.continuing(run), tick=tick, checkpoint=checkpoint)


def sample_batch(
    jobs: Sequence[Job], layout: Layout, tick: Tick, checkpoint: Checkpoint = None
) -> list[Run | SamplingError]:
    """Run data sets of one shape together. Their settings differ in the seed alone."""
    return finish_groups(jobs, layout, *start_groups(jobs, layout), tick, checkpoint)


def finish_groups(
    jobs: Sequence[Job],
    layout: Layout,
    groups: Sequence[Group],
    advance: Any,
    tick: Tick,
    checkpoint: Checkpoint = None,
) -> list[Run | SamplingError]:
    """Make all the sweeps of started groups. It traces nothing, so any thread may call it."""
    settings, done, next_checkpoint = jobs[0].settings, jobs[0].sweeps, 0.0
    slots = slots_for(record_bytes(jobs[0].problem))
    with closing(chunks(advance, groups, layout, settings, done, slots)) as made:
        for reached, calls in made:
            for group, call in zip(groups, calls, strict=True):
                _record(jobs, group, call, kept_after(settings, done), reached)
                tick((reached - done) * group.members[-1].lanes.stop / settings.chains)
            done, now = reached, time.monotonic()
            if all(job.failure for job in jobs):
                break
            if checkpoint and now >= next_checkpoint and done < settings.sweeps:
                checkpoint(jobs[0].run(fetch_states(groups)[0], done))
                cost = time.monotonic() - now
                next_checkpoint = now + max(CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)
    states = fetch_states(groups)
    return [job.failure or job.run(states[index], done) for index, job in enumerate(jobs)]


def start_groups(jobs: Sequence[Job], layout: Layout) -> tuple[list[Group], Any]:
    """The groups at their first states, and the compiled chunk that advances them."""
    slots = slots_for(record_bytes(jobs[0].problem))
    with jax_settings():
        groups = make_groups(jobs, layout)
        start, advance = compile_programs(jobs[0].settings.kernel, layout, groups[0], slots)
        for group in groups:
            group.state = restored(start(*group.origins), group, jobs, layout)
    return groups, advance


def chunks(
    advance: Any,
    groups: Sequence[Group],
    layout: Layout,
    settings: Settings,
    done: int,
    slots: int,
    clock: Callable[[], float] = time.monotonic,
) -> Generator[tuple[int, Iterator[_Call]], None, None]:
    """Yield the sweeps made so far, and each group's call.

    The next chunk is queued before one is yielded, so that no device waits while it is recorded.
    """

    def call(group: Group, plan: np.ndarray, kept: int, before: Future[_Call] | None) -> _Call:
        state = jax.block_until_ready(before.result().state if before else group.state)
        with jax_settings():
            began = clock()
            output = advance(group.lanes, state, plan, np.int32(settings.warmup))
            finite, seconds = np.asarray(output.finite), clock() - began
            records = layout.leading(output.records, kept)
        return _Call(output.state, finite, records, output.columns, seconds)

    cells = None if settings.kernel == "nuts" else groups[0].state.position["theta"].size
    pace = Pace(call(groups[0], np.zeros(slots, np.int32), 0, None).seconds, cells)
    pool = ThreadPoolExecutor(layout.workers)
    futures: list[Any] = [None] * len(groups)
    queued: deque[tuple[int, int, list[Future[_Call]]]] = deque()
    try:
        while queued or done < settings.sweeps:
            while len(queued) < 1 + pace.is_settled and done < settings.sweeps:
                plan = plan_chunk(settings, done, pace.budget, slots)
                sweeps = int(plan.sum())
                kept = kept_after(settings, done + sweeps) - kept_after(settings, done)
                pairs = zip(groups, futures, strict=True)
                futures = [pool.submit(call, group, plan, kept, before) for group, before in pairs]
                queued.append((done := done + sweeps, sweeps, futures))
            reached, sweeps, results = queued.popleft()
            yield reached, (result.result() for result in results)
            pace.observe(sweeps, float(np.mean([result.result().seconds for result in results])))
    finally:
        pool.shutdown(cancel_futures=True)


def _record(jobs: Sequence[Job], group: Group, call: _Call, first: int, done: int) -> None:
    group.state = call.state
    none = np.zeros((0, len(call.finite), call.columns.size), jobs[0].settings.precision)
    records = np.concatenate([none, *jax.device_get(call.records)]).swapaxes(0, 1)
    for index, chains, lanes in group.members:
        draws, stats = call.columns.split(records[lanes])
        finite = call.finite[lanes].copy()
        for values in draws.values():
            finite &= np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if finite.all():
            jobs[index].record(chains, first, draws, stats)
        else:
            jobs[index].fail(chains.start + int(finite.argmin()), done)
