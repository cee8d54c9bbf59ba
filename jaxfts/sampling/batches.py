"""Many data sets: those of one shape share a compilation, and run in batches that fit memory."""

import math
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from threading import Event
from typing import Any

import jax
import numpy as np

from jaxfts.assembly import Model
from jaxfts.data.curves import Curves
from jaxfts.memory import available_memory
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.sampling.checks import check_memory
from jaxfts.sampling.driver import finish_groups, start_groups
from jaxfts.sampling.job import Job
from jaxfts.sampling.layout import Layout, choose_layout, device_memory
from jaxfts.sampling.progress import Tick, unseen
from jaxfts.sampling.run import Run, Settings

_BATCH_SHARE = 0.1  # of the memory, for one batch's draws; another is being read meanwhile


def sample_many(
    datas: Sequence[Curves],
    model: Model,
    settings: Settings,
    seeds: Sequence[int],
    *,
    pad_to: int = 0,
    scaling: Scaling | None = None,
    tick: Tick = unseen,
) -> Generator[tuple[int, Run | Exception], None, None]:
    """Yield each data set's index with its run, or with the error that stopped it.

    A thread samples one batch while the caller works on the runs of the last, so that the device
    never waits for it. Closing the generator stops that thread. A ``scaling`` takes the place of
    each data set's own, so that they all have one prior.
    """
    pool, is_closed = ThreadPoolExecutor(1), Event()
    queued: deque[tuple[list[int], Future[list[Any]]]] = deque()

    def tick_or_stop(made: float) -> None:
        if is_closed.is_set():
            raise CancelledError
        tick(made)

    def runs(leaving: int) -> Iterator[tuple[int, Run | Exception]]:
        while len(queued) > leaving:
            indices, future = queued.popleft()
            yield from zip(indices, future.result(), strict=True)

    pads = settings.kernel != "nuts"  # its coordinates could not be cut back to the real seasons
    try:
        for indices in _by_shape(datas, model, pads):
            seasons = max(pad_to, *(len(datas[index].seasons) for index in indices)) * pads
            waiting: dict[int, Job] = {}
            layout, size = None, 1
            for index in indices:
                try:
                    own = replace(settings, seed=seeds[index])
                    job = Job.new(datas[index], model, own, seasons, scaling=scaling)
                except ValueError as error:
                    tick(settings.sweeps)
                    yield index, error
                else:
                    waiting[index] = job
                    if layout is None:
                        layout, size = _plan_batches(job, len(indices))
                if layout and waiting and (len(waiting) == size or index == indices[-1]):
                    jobs = list(waiting.values())
                    batch = jobs, layout, *start_groups(jobs, layout), tick_or_stop
                    queued.append((list(waiting), pool.submit(finish_groups, *batch)))
                    waiting = {}
                    yield from runs(leaving=1)
        yield from runs(leaving=0)
    finally:
        is_closed.set()
        pool.shutdown(cancel_futures=True)


def _by_shape(datas: Sequence[Curves], model: Model, pads: bool) -> list[list[int]]:
    """Data sets that differ only in their values and, with padding, their number of seasons."""
    kinds: dict[tuple[object, ...], list[int]] = {}
    longest = pads * max((len(data.seasons) for data in datas), default=0)
    for index, data in enumerate(datas):
        places = math.prod(data.values.shape[:-2])
        kind = places, len(data.predictor_names), data.points.shape, data.points.tobytes()
        seasons = None if pads else len(data.seasons)
        kinds.setdefault((*kind, seasons, _components(data, model, longest)), []).append(index)
    return list(kinds.values())


def _components(data: Curves, model: Model, seasons: int) -> object:
    """Which components a data set gets; none if it cannot be fitted, which its job will say."""
    try:
        return jax.tree.structure(Job.new(data, model, Settings(), seasons).problem.components)
    except ValueError:
        return None


def _plan_batches(job: Job, count: int) -> tuple[Layout, int]:
    """The layout, and the number of data sets in a batch.

    Each width compiles, so the width follows the devices' memory, which stays the same. The host's
    free memory drifts, and only decides how many of the lanes a batch fills.
    """
    chains = job.settings.chains
    check_memory(job.bytes_per_draw, job.settings)
    each = job.bytes_per_draw * chains * job.settings.draws

    def fitting(memory: int) -> int:
        return int(np.clip(_BATCH_SHARE * memory // each, 1, count))

    layout = choose_layout(chains * fitting(device_memory()), job.problem.data.counts.size)
    full = math.lcm(layout.width * layout.workers, chains) // chains
    return layout, min(fitting(available_memory()), full)
