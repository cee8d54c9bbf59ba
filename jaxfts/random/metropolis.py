"""The Metropolis-Hastings rule."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

_STEP_MODE, _STEP_SPREAD = 0.95, 0.31
_Pair = tuple[Array, Array]


def two_modes(normal: Array, uniform: Array) -> Array:
    """Symmetric steps of unit variance, near ±1, since tiny ones waste a likelihood evaluation."""
    return _STEP_SPREAD * normal + jnp.sign(uniform - 0.5) * _STEP_MODE


def probability(log_ratio: Array) -> Array:
    """The acceptance probability. A proposal that overflowed is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def walk(
    log_density: Callable[[Array], Array], start: Array, steps: Array, uniform: Array
) -> tuple[Array, Array]:
    """Independent walks, one to a row of ``start``. Returns their ends, and each step's chance.

    A first step that goes nowhere finds the density, so that it compiles once. A walk stays where
    rounding has made that NaN, since no step could lead back there.
    """

    def move(old: _Pair, draw: _Pair) -> tuple[_Pair, Array]:
        density = log_density(point := old[0] + draw[0])
        acceptance = probability(density - old[1])
        taken = draw[1] < acceptance
        new = jnp.where(taken[:, None], point, old[0]), jnp.where(taken, density, old[1])
        return new, acceptance

    steps = jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
    uniform = jnp.concatenate([jnp.full_like(uniform[:1], -1), uniform])
    first: _Pair = start, jnp.full(len(start), -jnp.inf, start.dtype)
    (end, _), acceptance = lax.scan(move, first, (steps, uniform))
    return end, acceptance[1:]


def outcomes(steps: int) -> Bool[np.ndarray, "steps outcomes"]:
    """Which steps are accepted in each outcome of a run of so many: the bits of its number."""
    return (np.arange(2**steps)[None] >> np.arange(steps)[:, None]) % 2 == 1


def outcome(log_densities: Float[Array, " outcomes"], uniforms: Float[Array, " steps"]) -> Array:
    """The outcome of a run of Metropolis steps, from the density at the end of every possible one.

    Each point on the way is the end of the outcome that refuses all later steps. So the densities
    can be found side by side, and the chain is the same (Brockwell's prefetching).
    """
    accepted = outcomes(len(uniforms))
    bits = 2 ** np.arange(len(uniforms), dtype=np.int32)[:, None]
    before = np.arange(len(log_densities), dtype=np.int32)[None] % bits
    taken = uniforms[:, None] < jnp.exp(log_densities[before + bits] - log_densities[before])
    return lax.argmax((taken == accepted).all(axis=0), 0, jnp.int32)
