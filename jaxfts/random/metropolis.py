"""The Metropolis-Hastings rule."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

_STEP_MODE, _STEP_SPREAD = 0.95, 0.31


def two_modes(normal: Array, uniform: Array) -> Array:
    """Symmetric steps of unit variance, near ±1, since tiny ones waste a likelihood evaluation."""
    return _STEP_SPREAD * normal + jnp.sign(uniform - 0.5) * _STEP_MODE


def probability(log_ratio: Array) -> Array:
    """The acceptance probability. A proposal that overflowed is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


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
