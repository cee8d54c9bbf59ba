"""The compiled unit of work: a batch of chains makes some sweeps, and records some of them.

A lane is one chain of one data set. How many sweeps to make is an argument, and a sweep's key
depends only on its lane and its number. So no setting of length compiles anything, and no choice
of chunks changes a draw.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxfts.compiling.platform import targeting
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import MOST_MOVES, State
from jaxfts.numerics.record import Record
from jaxfts.random.noise import nth_key
from jaxfts.random.threefry import GENERATOR
from jaxfts.sampling import kernels

AXIS = "lanes"


class Lanes(NamedTuple):
    """What does not change over a run."""

    problem: Problem  # one that all the lanes share, or one for each along a leading axis
    keys: Any  # the bits of each lane's key

    @property
    def problem_axis(self) -> int | None:
        return 0 if self.problem.data.active.ndim > 1 else None


class Columns(Record):
    """What a record holds: each parameter, flattened, and then the kernel's statistics."""

    parameters: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    stats: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "Columns":
        kept = (each for each in problem.parameters().values() if not each.latent)
        return cls(tuple((each.name, problem.shape(each)) for each in kept), ())

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.parameters) + MOST_MOVES

    def split(self, records: np.ndarray) -> tuple[Draws, Draws]:
        draws, first = {}, 0
        for name, shape in self.parameters:
            columns = records[..., first : (first := first + math.prod(shape))]
            draws[name] = columns.reshape((*records.shape[:-1], *shape))
        return draws, {name: records[..., first + i] for i, name in enumerate(self.stats)}


class Output(NamedTuple):
    state: State
    finite: Array  # (lane,): whether all of its state is
    records: Array  # (slot, lane, column)
    columns: Columns


def advance(
    lanes: Lanes,
    state: State,
    plan: Array,
    warmup: Array,
    kernel: str,
    platform: str | None = None,
) -> Output:
    """For each slot of ``plan``, make that many sweeps in every lane, and record the last.

    There is one loop, since a GPU waits on the host at each turn of each. So every sweep writes
    its slot, and the last to do so stays.
    """
    width, dtype, ends = len(lanes.keys), lanes.problem.data.counts.dtype, jnp.cumsum(plan)
    problem = lanes.problem
    if lanes.problem_axis is not None:
        problem = jax.tree.map(lambda x: x[0], problem)
    columns = Columns.of(problem)
    # The statistics' names are known once the sweep is traced; asking first would trace it twice.
    names: list[str] = []

    def one_lane(problem: Problem, bits: Array, state: State) -> tuple[State, Array]:
        key = nth_key(jax.random.wrap_key_data(bits, impl=GENERATOR), state.sweeps)
        state, info = kernels.step(key, state, problem, warmup, kernel)
        names[:] = info
        reported, spare = problem.reported(state.position), np.zeros(MOST_MOVES - len(info), dtype)
        parts = *(reported[name] for name, _ in columns.parameters), *info.values(), spare
        return state, jnp.concatenate([jnp.ravel(x).astype(dtype) for x in parts])

    def all_lanes(state: State) -> tuple[State, Array]:
        if width > 1 or lanes.problem_axis is not None:
            return jax.vmap(one_lane, (lanes.problem_axis, 0, 0))(*lanes, state)
        # A lane by itself keeps its branches, of which ``vmap`` would run both sides.
        given = jax.tree.map(lambda x: x[0], (lanes.keys, state))
        return jax.tree.map(lambda x: x[None], one_lane(lanes.problem, *given))

    def step(made: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, record = all_lanes(carry[0])
        return state, lax.dynamic_update_index_in_dim(carry[1], record, (ends <= made).sum(), 0)

    with jax.default_matmul_precision("highest"), _for(platform):
        empty = jnp.zeros((len(plan), width, columns.size), dtype)
        state, records = lax.fori_loop(jnp.zeros_like(ends[-1]), ends[-1], step, (state, empty))
    values = jnp.hstack([x.reshape(width, -1).astype(dtype) for x in jax.tree.leaves(state)])
    columns = columns.replace(stats=tuple(names))
    return Output(state, jnp.isfinite(values).all(axis=1), records, columns)


def record_bytes(problem: Problem) -> int:
    """The size of one lane's record of one draw."""
    return Columns.of(problem).size * problem.data.counts.dtype.itemsize


def start_lanes(
    lanes: Lanes, rough: RoughFit, given: Position, kernel: str, platform: str | None = None
) -> State:
    """Each lane's first state. The rough fit is shared if the problem is."""
    keys, axis = jax.random.wrap_key_data(lanes.keys, impl=GENERATOR), lanes.problem_axis
    start = jax.vmap(partial(kernels.init, kernel=kernel), (0, axis, axis, 0))
    with _for(platform):
        return start(keys, lanes.problem, rough, given)


def _for(platform: str | None) -> AbstractContextManager[None]:
    return nullcontext() if platform is None else targeting(platform)


def sharded_advance(kernel: str, devices: tuple[Any, ...], shared: bool) -> Any:
    """``advance``, with its lanes spread over the devices."""
    function: Any = partial(advance, kernel=kernel, platform=devices[0].platform)
    if len(devices) > 1:
        split: Any = PartitionSpec(AXIS)
        whole: Any = PartitionSpec()
        function = jax.shard_map(
            function,
            mesh=Mesh(np.array(devices), (AXIS,)),
            in_specs=(Lanes(whole if shared else split, split), split, whole, whole),
            out_specs=Output(split, split, PartitionSpec(None, AXIS), whole),  # type: ignore[arg-type]
            check_vma=False,
        )
    return function
