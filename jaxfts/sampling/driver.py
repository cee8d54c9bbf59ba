"""Run chains in chunks. Between chunks draws leave the device, and Ctrl-C and checkpoints work."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxfts.model.state import State
from jaxfts.sampling.checks import check_memory
from jaxfts.sampling.chunk import SLOTS, Lanes, Output, compile_advance, start_lanes
from jaxfts.sampling.job import Job
from jaxfts.sampling.layout import Layout, choose_layout
from jaxfts.sampling.progress import progress_bar
from jaxfts.sampling.run import Run, SamplingError, Settings, kept_after

CHUNK_SECONDS = 0.25  # chunks grow to about this long, so that Ctrl-C is prompt
_CALL_SECONDS = 0.05  # but with many groups, each call stays long beside its own overhead
_FIRST_CELLS = 50_000  # the first calls sweep about these many cells, some 10 ms of work
CHECKPOINT_SECONDS = 10.0
_CHECKPOINT_SHARE = 0.1  # and checkpoints are spaced to take at most this share of the time


@dataclass
class _Group:
    """The lanes of one compiled call. Spare lanes repeat the last, and nothing reads them."""

    members: list[tuple[int, int]]  # (job, chain)
    lanes: Lanes
    state: State  # as last recorded


def sample(
    job: Job,
    *,
    progress: bool = False,
    checkpoint: Callable[[Run], None] | None = None,
) -> Run:
    """Run one data set's chains to the end, from their start or from an earlier run."""
    check_memory(job.bytes_per_draw, job.settings)
    layout = choose_layout(job.settings.chains, job.problem.data.counts.size)
    with progress_bar(progress, job.settings.sweeps - job.sweeps) as tick:
        (result,) = sample_batch([job], layout, tick, checkpoint)
    if isinstance(result, SamplingError):
        raise result
    return result


def resume(
    run: Run, *, progress: bool = False, checkpoint: Callable[[Run], None] | None = None
) -> Run:
    """Finish ``run.settings``. The draws are those of a run that was never stopped."""
    if run.sweeps >= run.settings.sweeps:
        return run
    return sample(Job.continuing(run), progress=progress, checkpoint=checkpoint)


def sample_batch(
    jobs: Sequence[Job],
    layout: Layout,
    tick: Callable[[int], None],
    checkpoint: Callable[[Run], None] | None = None,
) -> list[Run | SamplingError]:
    """Run data sets of one shape together. Their settings differ in the seed alone."""
    settings, done = jobs[0].settings, jobs[0].sweeps
    groups, next_checkpoint = _make_groups(jobs, layout), 0.0
    with closing(_chunks(groups, layout, settings, done)) as chunks:
        for reached, outputs in chunks:
            for group, output in zip(groups, outputs, strict=True):
                _record(jobs, group, output, kept_after(settings, done), reached)
            tick((reached - done) * len(jobs))
            done, now = reached, time.monotonic()
            if all(job.failure for job in jobs):
                break
            if checkpoint and now >= next_checkpoint:
                checkpoint(jobs[0].run(_states(groups)[0], done))
                cost = time.monotonic() - now
                next_checkpoint = now + max(CHECKPOINT_SECONDS, cost / _CHECKPOINT_SHARE)
    states = _states(groups)
    return [job.failure or job.run(states[index], done) for index, job in enumerate(jobs)]


def _chunks(
    groups: Sequence[_Group], layout: Layout, settings: Settings, first: int
) -> Generator[tuple[int, Iterator[Output]], None, None]:
    """Yield the sweeps made so far, and each group's output on the host.

    The next chunk is queued before one is yielded, so that no core waits while it is recorded.
    """
    warmup = np.int32(settings.warmup)
    with _jax_settings():
        idle = groups[0].lanes, groups[0].state, np.zeros(SLOTS, np.int32), warmup
        advance = compile_advance(settings.kernel, layout.devices, *idle)

    def work(group: _Group, plan: np.ndarray, before: Future[Any] | None) -> tuple[State, Output]:
        state = before.result()[0] if before else group.state
        with _jax_settings():
            output = advance(group.lanes, state, plan, warmup)
            return output.state, jax.device_get(output)

    seconds = max(CHUNK_SECONDS, _CALL_SECONDS * len(groups) / layout.workers)
    cells = groups[0].state.position["theta"].size
    budget = 1 if settings.kernel == "nuts" else max(_FIRST_CELLS // cells, 1)
    pool, planned, began = ThreadPoolExecutor(layout.workers), first, time.monotonic()
    futures: list[Any] = [None] * len(groups)
    queued: deque[tuple[int, list[Any]]] = deque()
    try:
        while queued or planned < settings.sweeps:
            while len(queued) < 2 and planned < settings.sweeps:
                plan = plan_chunk(settings, planned, budget)
                planned += int(plan.sum())
                pairs = zip(groups, futures, strict=True)
                futures = [pool.submit(work, group, plan, before) for group, before in pairs]
                queued.append((planned, futures))
            reached, results = queued.popleft()
            yield reached, (result.result()[1] for result in results)
            budget = max(int((reached - first) * seconds / max(time.monotonic() - began, 1e-3)), 1)
    finally:
        pool.shutdown(cancel_futures=True)


def plan_chunk(settings: Settings, done: int, budget: int) -> np.ndarray:
    """The sweeps of each slot, ``budget`` at most in all. The leading slots end on kept draws."""
    draws = kept_after(settings, done) + 1 + np.arange(SLOTS)
    ends = np.minimum(settings.warmup + draws * settings.thin, min(done + budget, settings.sweeps))
    return np.diff(ends, prepend=done).astype(np.int32)


@contextmanager
def _jax_settings() -> Iterator[None]:
    """For this thread and this call only: the user's own JAX settings stay as they are."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        yield


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _unstack(tree: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(structure, [x[lane] for x in leaves]) for lane in range(count)]


def _make_groups(jobs: Sequence[Job], layout: Layout) -> list[_Group]:
    everyone = [(j, chain) for j, job in enumerate(jobs) for chain in range(job.settings.chains)]
    groups = []
    for first in range(0, len(everyone), layout.width):
        members = everyone[first : first + layout.width]
        spare = members[-1:] * (layout.width - len(members))
        chains = [(jobs[j], chain) for j, chain in members + spare]
        starts = [(job.lane(i, starting=True), job.rough, job.given(i)) for job, i in chains]
        with _jax_settings():
            fresh = _unstack(start_lanes(*_stack(starts), jobs[0].settings.kernel), len(chains))
            lanes = [
                (job.lane(chain), job.restored(state, chain))
                for (job, chain), state in zip(chains, fresh, strict=True)
            ]
            groups.append(_Group(members, *layout.put(_stack(lanes))))
    return groups


def _record(jobs: Sequence[Job], group: _Group, output: Any, first: int, done: int) -> None:
    group.state = output.state
    kept = kept_after(jobs[0].settings, done) - first
    finite = np.ones(len(output.state.sweeps), bool)
    for leaf in [
        *jax.tree.leaves(output.state),
        *(x[:kept].swapaxes(0, 1) for x in output.draws.values()),
    ]:
        finite &= np.isfinite(leaf).all(axis=tuple(range(1, leaf.ndim)))
    for lane, (index, chain) in enumerate(group.members):
        draws, stats = ({k: v[:kept, lane] for k, v in d.items()} for d in output[1:])
        if finite[lane]:
            jobs[index].record(chain, first, draws, stats)
        else:
            jobs[index].fail(chain, done)


def _states(groups: Sequence[_Group]) -> dict[int, State]:
    """Each job's chains, stacked."""
    chains: dict[int, list[State]] = {}
    for group in groups:
        states = _unstack(group.state, len(group.members))
        for (index, _), state in zip(group.members, states, strict=True):
            chains.setdefault(index, []).append(state)
    return {index: _stack(states) for index, states in chains.items()}
