"""A Kalman filter and simulation smoother for scalar AR(1) series seen through noise.

    γ_i = phi_i γ_{i-1} + N(0, 1 / precision_i),    y_i = γ_i + N(0, 1 / weight_i)

Seasons run along the first axis, and the other axes hold independent series. A weight of zero is
an unobserved season, and a phi of zero starts a series afresh.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.platform import on_gpu

Series = Float[Array, "n *series"]
_Map = tuple[Array, ...]  # the coefficients of each season's map from one value to the next
_RADIX = 6  # how many maps a GPU composes in one kernel


class Filtered(NamedTuple):
    """The filter is linear in y, so it runs on C columns of data at once."""

    mean: Float[Array, "n C *series"]  # of γ_i given y up to i
    variance: Series
    surprise: Float[Array, "n C *series"]  # one-step forecast errors, each of unit variance


def kalman_filter(
    phi: Series, precision: Series, weight: Series, columns: Float[Array, "n C *series"]
) -> Filtered:
    variance = _variances(phi, 1 / precision, weight)
    predicted = phi**2 * previous(variance) + 1 / precision
    retained = 1 / (1 + predicted * weight)
    mean = recursion((retained * phi)[:, None], (variance * weight)[:, None] * columns)
    surprise = jnp.sqrt(retained * weight)[:, None] * (columns - phi[:, None] * previous(mean))
    return Filtered(mean, variance, surprise)


def simulate_backwards(
    phi: Series, precision: Series, mean: Series, variance: Series, normal: Series
) -> Series:
    """Draw γ | y from the filtered means and variances, last season first."""
    coupling = following(phi * precision)
    smoothed = variance / (1 + variance * coupling * following(phi))
    own = smoothed / variance * mean + jnp.sqrt(smoothed) * normal
    return recursion(smoothed * coupling, own, reverse=True)


def _variances(phi: Series, noise: Series, weight: Series) -> Series:
    """The filtered variances. Each is (a v + b) / (c v + 1) of the one before."""

    def step(variance: Array, season: tuple[Array, ...]) -> tuple[Array, Array]:
        phi, noise, weight = season
        predicted = phi**2 * variance + noise
        variance = predicted / (1 + predicted * weight)
        return variance, variance

    def compose(later: _Map, earlier: _Map) -> _Map:  # nothing is negative, so nothing cancels
        (a, b, c), (d, e, f) = later, earlier
        return tuple(x / (c * e + 1) for x in (a * d + b * f, a * e + b, c * d + f))

    if on_gpu():
        maps = tuple(x / (1 + noise * weight) for x in (phi**2, noise, phi**2 * weight))
        return _prefixes(compose, maps, 1)[1]
    return lax.scan(step, jnp.zeros_like(phi[0]), (phi, noise, weight))[1]


def recursion(slope: Array, intercept: Array, reverse: bool = False) -> Array:
    """x_i = slope_i x_{i-1} + intercept_i, from zero."""

    def step(value: Array, season: tuple[Array, Array]) -> tuple[Array, Array]:
        value = season[0] * value + season[1]
        return value, value

    def compose(later: _Map, earlier: _Map) -> _Map:
        return later[0] * earlier[0], later[0] * earlier[1] + later[1]

    if on_gpu():
        return _prefixes(compose, (slope, intercept), -1 if reverse else 1)[1]
    return lax.scan(step, jnp.zeros_like(intercept[0]), (slope, intercept), reverse=reverse)[1]


def _prefixes(compose: Callable[[_Map, _Map], _Map], maps: _Map, direction: int) -> _Map:
    """Each season's map composed with all before it, in a logarithmic number of rounds.

    This is Hillis and Steele's scan. Beyond the first season lies the map to zero.
    """
    shape, span = maps[1].shape, 1
    # Flat arrays leave XLA no choice of layout, between which it would transpose in every round.
    maps, stride = tuple(jnp.broadcast_to(x, shape).ravel() for x in maps), maps[1][0].size
    while span < shape[0]:
        maps = shorter = lax.optimization_barrier(maps)
        for lag in range(span, min(span * _RADIX, shape[0]), span):
            maps = compose(maps, tuple(_shifted(x, 0, direction * lag * stride) for x in shorter))
        span *= _RADIX
    return tuple(x.reshape(shape) for x in maps)


def previous(values: Array, axis: int = 0, by: int = 1) -> Array:
    """Each season's predecessor, or that so many back; zero where there is none."""
    return _shifted(values, axis, by)


def following(values: Array, axis: int = 0, by: int = 1) -> Array:
    """Each season's successor, likewise."""
    return _shifted(values, axis, -by)


def _shifted(values: Array, axis: int, by: int) -> Array:
    edges = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), edges)
