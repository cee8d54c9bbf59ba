"""The compiled unit of work: a batch of chains makes some sweeps, and records some of them.

A lane is one chain of one data set. How many sweeps to make is an argument, and a sweep's key
depends only on its lane and its number. So no setting of length compiles anything, and no choice
of chunks changes a draw.
"""

import logging
import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import State
from jaxfts.numerics.fusion import CPU_OPTIONS, fusing
from jaxfts.random.noise import CPU_GENERATOR, DEFAULT_GENERATOR, nth_key
from jaxfts.sampling import kernels

SLOTS = 100  # the draws that one call can record
AXIS = "lanes"
_MOST_STATS = 32  # room for every move's acceptance probability


class Lanes(NamedTuple):
    """What does not change over a run. Every leaf leads with an axis of lanes."""

    problem: Problem
    keys: Any  # the bits of each lane's key


class Output(NamedTuple):
    state: State
    draws: dict[str, Array]  # (slot, lane, ...)
    stats: dict[str, Array]  # (slot, lane)


def advance(
    lanes: Lanes,
    state: State,
    plan: Array,
    warmup: Array,
    kernel: str,
    fused: bool = False,
    generator: str = DEFAULT_GENERATOR,
) -> Output:
    """For each slot of ``plan``, make that many sweeps in every lane, and record the last."""
    # The statistics' names are known once the sweep is traced; asking first would trace it twice.
    names: list[str] = []
    no_stats = jnp.zeros((len(state.sweeps), _MOST_STATS), lanes.problem.data.counts.dtype)

    def one_lane(problem: Problem, bits: Array, state: State) -> tuple[State, Array]:
        key = nth_key(jax.random.wrap_key_data(bits, impl=generator), state.sweeps)
        state, info = kernels.step(key, state, problem, warmup, kernel)
        names[:] = info
        stats = jnp.array(list(info.values()), no_stats.dtype)
        return state, jnp.pad(stats, (0, _MOST_STATS - len(info)))

    def step(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        given = lanes.problem, lanes.keys, carry[0]
        if len(lanes.keys) > 1:
            return jax.vmap(one_lane)(*given)
        # A lane by itself keeps its branches, of which ``vmap`` would run both sides.
        return jax.tree.map(lambda x: x[None], one_lane(*jax.tree.map(lambda x: x[0], given)))

    def slot(state: State, sweeps: Array) -> tuple[State, Any]:
        state, stats = lax.fori_loop(jnp.int32(0), sweeps, step, (state, no_stats))
        return state, (jax.vmap(Problem.reported)(lanes.problem, state.position), stats)

    with jax.default_matmul_precision("highest"), fusing(fused):
        state, recorded = lax.scan(slot, state, plan)
    draws, stats = recorded
    return Output(state, draws, {name: stats[..., i] for i, name in enumerate(names)})


@partial(jax.jit, static_argnames="kernel")
def start_lanes(lanes: Lanes, rough: RoughFit, given: Position, kernel: str) -> State:
    keys = jax.random.wrap_key_data(lanes.keys, impl=DEFAULT_GENERATOR)
    return jax.vmap(partial(kernels.init, kernel=kernel))(keys, lanes.problem, rough, given)


def compile_advance(
    kernel: str, devices: tuple[Any, ...], *arguments: Any
) -> Callable[..., Output]:
    """``advance`` under ``jit``, with its lanes sharded over the devices, ready for such arguments.

    The hints for a CPU are not part of XLA's stable interface. A refusal only costs their gain, but
    XLA can also abort the process, which nothing can catch; hence the switch.
    """
    if devices[0].platform == "cpu" and not os.environ.get("JAXFTS_NO_FUSION"):
        try:
            (function := _jitted(kernel, devices, fused=True))(*arguments)
        except jax.errors.JaxRuntimeError as error:
            logging.getLogger("jaxfts").warning(
                "XLA refused the CPU fusion hints, so sampling will be slower; set "
                "JAXFTS_NO_FUSION=1 to skip the attempt. It said: %s",
                str(error).partition("\n")[0],
            )
        else:
            return function
    (function := _jitted(kernel, devices, fused=False))(*arguments)
    return function


@cache
def _jitted(kernel: str, devices: tuple[Any, ...], fused: bool) -> Callable[..., Output]:
    one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    generator = CPU_GENERATOR if one_cpu else DEFAULT_GENERATOR
    function: Callable[..., Output] = partial(
        advance, kernel=kernel, fused=fused, generator=generator
    )
    if len(devices) > 1:
        split, whole, by_slot = PartitionSpec(AXIS), PartitionSpec(), PartitionSpec(None, AXIS)
        function = jax.shard_map(
            function,
            mesh=Mesh(np.array(devices), (AXIS,)),
            in_specs=(split, split, whole, whole),
            out_specs=Output(split, by_slot, by_slot),  # type: ignore[arg-type]
            check_vma=False,
        )
    return jax.jit(function, compiler_options=CPU_OPTIONS if fused else None)
