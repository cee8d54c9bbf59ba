"""A Kalman filter and simulation smoother for scalar AR(1) series seen through noise.

    γ_i = phi_i γ_{i-1} + N(0, 1 / precision_i),    y_i = γ_i + N(0, 1 / weight_i)

Seasons run along the first axis, and the other axes hold independent series. A weight of zero is
an unobserved season, and a phi of zero starts a series afresh.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Series = Float[Array, "n *series"]


class Filtered(NamedTuple):
    """The filter is linear in y, so it runs on C columns of data at once."""

    mean: Float[Array, "n C *series"]  # of γ_i given y up to i
    variance: Series
    surprise: Float[Array, "n C *series"]  # one-step forecast errors, each of unit variance


def kalman_filter(
    phi: Series, precision: Series, weight: Series, columns: Float[Array, "n C *series"]
) -> Filtered:
    def next_variance(variance: Array, season: tuple[Array, ...]) -> tuple[Array, Array]:
        phi, noise, weight = season
        predicted = phi**2 * variance + noise
        variance = predicted / (1 + predicted * weight)
        return variance, variance

    _, variance = lax.scan(next_variance, jnp.zeros_like(phi[0]), (phi, 1 / precision, weight))
    predicted = phi**2 * previous(variance) + 1 / precision
    retained = 1 / (1 + predicted * weight)
    mean = _recursion((retained * phi)[:, None], (variance * weight)[:, None] * columns)
    surprise = jnp.sqrt(retained * weight)[:, None] * (columns - phi[:, None] * previous(mean))
    return Filtered(mean, variance, surprise)


def simulate_backwards(
    phi: Series, precision: Series, mean: Series, variance: Series, normal: Series
) -> Series:
    """Draw γ | y from the filtered means and variances, last season first."""
    coupling = following(phi * precision)
    smoothed = variance / (1 + variance * coupling * following(phi))
    own = smoothed / variance * mean + jnp.sqrt(smoothed) * normal
    return _recursion(smoothed * coupling, own, reverse=True)


def _recursion(slope: Array, intercept: Array, reverse: bool = False) -> Array:
    """x_i = slope_i x_{i-1} + intercept_i, from zero."""

    def step(value: Array, season: tuple[Array, Array]) -> tuple[Array, Array]:
        value = season[0] * value + season[1]
        return value, value

    return lax.scan(step, jnp.zeros_like(intercept[0]), (slope, intercept), reverse=reverse)[1]


def previous(values: Array, axis: int = 0) -> Array:
    """Each season's predecessor, and zero for the first."""
    return _shifted(values, axis, 1)


def following(values: Array, axis: int = 0) -> Array:
    """Each season's successor, and zero for the last."""
    return _shifted(values, axis, -1)


def _shifted(values: Array, axis: int, by: int) -> Array:
    edges = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), edges)
