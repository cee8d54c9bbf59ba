"""Slice sampling of many independent scalars in one loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfts.compiling.platform import on_gpu
from jaxfts.numerics.special import log
from jaxfts.random.noise import Noise

# Each refusal shrinks the bracket by 40% on average. Stopping early and staying put is still exact.
_MAX_SHRINKS = 24


class _Bracket(NamedTuple):
    turn: Array
    level: Array
    low: Array
    high: Array


def slice_step(
    noise: Noise, log_density: Callable[[Array], Array], current: Array, width: float
) -> tuple[Array, Array]:
    """Neal's shrinkage procedure, from a bracket of fixed width placed at random.

    ``log_density`` acts elementwise, and gives -inf or NaN outside the support. There is no
    stepping out, which would double the sequential work: choose a width above the density's.

    Returns the new values, and for each a one, or a zero if it hit the cap and stayed put.
    """
    offset, depth = noise.uniform(current.shape), log(noise.uniform(current.shape))
    positions = noise.uniform((_MAX_SHRINKS, *current.shape))
    low = current - width * offset
    search = _side_by_side if on_gpu() else _in_turn
    value, found = search(log_density, current, depth, positions, low, low + width)
    return jnp.where(found, value, current), found.astype(current.dtype)


def _in_turn(
    log_density: Callable[[Array], Array],
    current: Array,
    depth: Array,
    positions: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """The first turn tries the current value, which sets the level: the density compiles once."""

    def unfinished(bracket: _Bracket) -> Array:
        return (bracket.turn < _MAX_SHRINKS) & (bracket.low < bracket.high).any()

    def shrink(bracket: _Bracket) -> _Bracket:
        turn, level, low, high = bracket
        position = lax.dynamic_index_in_dim(positions, turn, 0, False, allow_negative_indices=False)
        proposal = jnp.where(turn == 0, current, low + (high - low) * position)
        density = log_density(proposal)
        found = (density > level) | (low == high)  # the bracket closes on the value that it finds
        return _Bracket(
            turn + 1,
            jnp.where(turn == 0, density + depth, level),
            jnp.where(found | (proposal < current), proposal, low),
            jnp.where(found | (proposal > current), proposal, high),
        )

    start = _Bracket(jnp.int32(0), jnp.full_like(current, jnp.inf), low, high)
    _, _, low, high = lax.while_loop(unfinished, shrink, start)
    return low, low == high


def _side_by_side(
    log_density: Callable[[Array], Array],
    current: Array,
    depth: Array,
    positions: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """The same draw. A proposal matters only if all before it are refused, so all are known."""
    # Flat arrays leave XLA no choice of layout, between which it would transpose at every turn.
    shape, positions = positions.shape, positions.reshape(_MAX_SHRINKS, -1)
    current, depth, low, high = lax.optimization_barrier(
        [x.ravel() for x in (current, depth, low, high)]
    )
    turns = lax.broadcasted_iota(jnp.int32, positions.shape, 0)
    proposals = jnp.broadcast_to(current, positions.shape)
    for turn in range(1, _MAX_SHRINKS):
        proposal = low + (high - low) * positions[turn]
        proposals = jnp.where(turns == turn, proposal[None], proposals)
        low = jnp.where(proposal < current, proposal, low)
        high = jnp.where(proposal > current, proposal, high)
    densities = jax.vmap(log_density)(proposals.reshape(shape)).reshape(turns.shape)
    inside = (densities > (densities[0] + depth)[None]) & (turns > 0)
    first = jnp.where(inside, turns, _MAX_SHRINKS).min(axis=0)
    value = jnp.where(turns == first[None], proposals, 0).sum(axis=0)
    return value.reshape(shape[1:]), (first < _MAX_SHRINKS).reshape(shape[1:])
