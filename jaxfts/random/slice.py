"""Slice sampling of many independent scalars in one loop."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfts.random.noise import Noise
from jaxfts.random.special import log

# Each refusal shrinks the bracket by 40% on average. Stopping early and staying put is still exact.
_MAX_SHRINKS = 24


def slice_step(
    noise: Noise, log_density: Callable[[Array], Array], current: Array, width: float
) -> Array:
    """Neal's shrinkage procedure, from a bracket of fixed width placed at random.

    ``log_density`` acts elementwise, and gives -inf or NaN outside the support. There is no
    stepping out, which would double the sequential work: choose a width above the density's.
    """
    positions = noise.uniform((_MAX_SHRINKS, *current.shape))
    level = log_density(current) + log(noise.uniform(current.shape))
    low = current - width * noise.uniform(current.shape)
    Bracket = tuple[Array, Array, Array, Array, Array]

    def unfinished(bracket: Bracket) -> Array:
        return (bracket[0] < _MAX_SHRINKS) & ~bracket[1].all()

    def shrink(bracket: Bracket) -> Bracket:
        turn, done, value, low, high = bracket
        proposal = low + (high - low) * positions[turn]
        inside = log_density(proposal) > level
        value = jnp.where(inside & ~done, proposal, value)
        below = proposal < current
        low, high = jnp.where(below, proposal, low), jnp.where(below, high, proposal)
        return turn + 1, done | inside, value, low, high

    start = jnp.int32(0), jnp.zeros(current.shape, bool), current, low, low + width
    return lax.while_loop(unfinished, shrink, start)[2]
