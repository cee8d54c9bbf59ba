"""The Metropolis-Hastings rule."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float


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
    number = jnp.int32(0)
    for step, uniform in enumerate(uniforms):
        old, new = (
            lax.dynamic_index_in_dim(log_densities, each, 0, False, allow_negative_indices=False)
            for each in (number, number + 2**step)
        )
        number = jnp.where(uniform < jnp.exp(new - old), number + 2**step, number)
    return number
