"""The half-Cauchy distribution, cut at a maximum unless that is None."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def log_half_cauchy(log_value: Array, scale: Array, maximum: Array | None = None) -> Array:
    """The log density of the variable's logarithm, up to a constant that only a cut changes."""
    ratio = log_value - jnp.log(scale)
    density = ratio - jnp.logaddexp(0, 2 * ratio)
    return (
        density if maximum is None else jnp.where(log_value < jnp.log(maximum), density, -jnp.inf)
    )


def draw_half_cauchy(
    rng: np.random.Generator, scale: np.ndarray, maximum: float | None, shape: tuple[int, ...]
) -> np.ndarray:
    end = np.pi / 2 if maximum is None else np.arctan(maximum / scale)
    return scale * np.tan(rng.uniform(0, end, shape))
