"""Slice sampling of many independent scalars in one loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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
    # The first turn tries the current value, which sets the level; so the density compiles once.
    offset, depth = noise.uniform(current.shape), log(noise.uniform(current.shape))
    positions = noise.uniform((_MAX_SHRINKS, *current.shape))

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

    low = current - width * offset
    start = _Bracket(jnp.int32(0), jnp.full_like(current, jnp.inf), low, low + width)
    _, _, low, high = lax.while_loop(unfinished, shrink, start)
    found = low == high
    return jnp.where(found, low, current), found.astype(current.dtype)
