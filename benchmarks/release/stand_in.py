"""A stand-in for an accelerator: it does no work, and takes a fixed time a call and a sweep."""

import time
from collections.abc import Callable

import jax
import numpy as np

from jaxfts import Curves, Model
from jaxfts.model.state import State
from jaxfts.sampling import driver
from jaxfts.sampling.chunk import Columns, Output, record_bytes
from jaxfts.sampling.groups import make_groups
from jaxfts.sampling.job import Job
from jaxfts.sampling.layout import Layout, slots_for
from jaxfts.sampling.run import Settings

CALL_SECONDS, SWEEP_SECONDS = 0.3, 0.005


def share_of_speed(
    data: Curves,
    model: Model,
    settings: Settings,
    *,
    call_seconds: float = CALL_SECONDS,
    sweep_seconds: float = SWEEP_SECONDS,
    sleep: Callable[[float], None] = time.sleep,
    clock: Callable[[], float] = time.monotonic,
) -> float:
    """The share of a run's time that the driver keeps the device sweeping."""
    job, layout = Job.new(data, model, settings), Layout((jax.devices()[0],), settings.chains, 1)
    columns, slots = Columns.of(job.problem), slots_for(record_bytes(job.problem))
    (group,) = make_groups([job], layout)
    group.state = State(job.given(np.arange(settings.chains)), {}, np.zeros(settings.chains))
    records = np.zeros((slots, settings.chains, columns.size))

    def advance(lanes: object, state: State, plan: np.ndarray, warmup: int) -> Output:
        sleep(call_seconds + sweep_seconds * plan.sum())
        return Output(state, np.ones(settings.chains, bool), records, columns)

    began = clock()
    for _, calls in driver.chunks(advance, [group], layout, settings, 0, slots, clock):
        list(calls)
    return settings.sweeps * sweep_seconds / (clock() - began)
