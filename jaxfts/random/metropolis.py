"""The Metropolis-Hastings rule."""

import jax.numpy as jnp
from jax import Array


def probability(log_ratio: Array) -> Array:
    """The acceptance probability. A proposal that overflowed is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
