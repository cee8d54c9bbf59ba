"""The compiled unit of work: a batch of chains makes some sweeps, and records some of them.

A lane is one chain of one data set. How many sweeps to make is an argument, and a sweep's key
depends only on its lane and its number. So no setting of length compiles anything, and no choice
of chunks changes a draw.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxfts.gibbs.families import COUNT_FAMILIES
from jaxfts.gibbs.state import Data, State, basis, coefficients
from jaxfts.gibbs.sweep import sweep
from jaxfts.random.noise import GENERATOR, nth_key
from jaxfts.sampling.start import Start, initial_state

SLOTS = 100  # the draws that one call can record
AXIS = "lanes"
# Full-width vectors, and no library calls for products and sums too small to repay them.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
_MOST_MOVES = 16  # room for every move's acceptance probability


class Lanes(NamedTuple):
    """What does not change over a run. Every leaf leads with an axis of lanes."""

    data: Data
    keys: Any  # the bits of each lane's key


class Output(NamedTuple):
    state: State
    draws: dict[str, Array]  # (lane, slot, ...)
    stats: dict[str, Array]  # (lane, slot)


def parameters(state: State, data: Data) -> dict[str, Array]:
    """What a fit keeps, by its public names. α is still per standard deviation of a predictor."""
    scales = state.innovation_precision**-0.5
    kept = {
        "sigma_eps": state.noise_scale,
        "basis": basis(state, data),
        "beta": coefficients(state, data),
        "mu": state.mean,
        "phi": state.persistence[0],
        "sigma_eta": scales[0],
        "nu": state.tail_degrees,
    }
    if data.family in COUNT_FAMILIES and COUNT_FAMILIES[data.family].learns_dispersion:
        kept["r"] = state.dispersion
    if state.effects.size:
        kept["alpha"] = state.effects
    if data.places > 1:
        kept["place_mean"], kept["sigma_place"] = state.place_means, state.place_precision**-0.5
        kept["season_effect"] = state.errors[-1]
        kept["phi_season"], kept["sigma_season"] = state.persistence[1], scales[1]
    return kept


def advance(lanes: Lanes, state: State, plan: Array, warmup: Array, kernel: str) -> Output:
    """For each slot of ``plan``, make that many sweeps in every lane, and record the last."""

    def one_lane(data: Data, bits: Array, state: State) -> Output:
        key = jax.random.wrap_key_data(bits, impl=GENERATOR)

        def step(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, stats = carry
            state, info = sweep(nth_key(key, state.sweeps), state, data, warmup, kernel)
            moves[:] = info
            return state, stats.at[: len(info)].set(jnp.array(list(info.values()), stats.dtype))

        def slot(state: State, sweeps: Array) -> tuple[State, tuple[dict[str, Array], Array]]:
            state, stats = lax.fori_loop(jnp.int32(0), sweeps, step, (state, no_stats))
            return state, (parameters(state, data), stats)

        # The moves' names are known once the sweep is traced; asking first would trace it twice.
        moves: list[str] = []
        no_stats = jnp.zeros(_MOST_MOVES, state.theta.dtype)
        state, (draws, stats) = lax.scan(slot, state, plan)
        return Output(state, draws, {f"accept_{m}": stats[:, i] for i, m in enumerate(moves)})

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one_lane)(lanes.data, lanes.keys, state)


def _start(lanes: Lanes, start: Start) -> State:
    def one_lane(data: Data, bits: Array, start: Start) -> State:
        return initial_state(jax.random.wrap_key_data(bits, impl=GENERATOR), data, start)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one_lane)(lanes.data, lanes.keys, start)


start_lanes = jax.jit(_start)


@cache
def compiled_advance(kernel: str, devices: tuple[Any, ...]) -> Callable[..., Output]:
    """``advance`` under ``jit``, with its lanes sharded over the devices."""
    function: Callable[..., Output] = partial(advance, kernel=kernel)
    if len(devices) > 1:
        split, whole = PartitionSpec(AXIS), PartitionSpec()
        function = jax.shard_map(
            function,
            mesh=Mesh(np.array(devices), (AXIS,)),
            in_specs=(split, split, whole, whole),
            out_specs=split,
            check_vma=False,
        )
    options = CPU_OPTIONS if devices[0].platform == "cpu" else None
    return jax.jit(function, compiler_options=options)
