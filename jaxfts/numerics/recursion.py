"""Shifts and recursions along an axis of time, which a GPU runs in parallel."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfts.compiling.platform import on_gpu

Map = tuple[Array, ...]  # the coefficients of each step's map from one value to the next
_RADIX = 6  # how many maps a GPU composes in one kernel


def recursion(slope: Array, intercept: Array, reverse: bool = False) -> Array:
    """x_t = slope_t x_{t-1} + intercept_t along the first axis, from zero."""

    def step(value: Array, now: Map) -> tuple[Array, Array]:
        value = now[0] * value + now[1]
        return value, value

    def compose(later: Map, earlier: Map) -> Map:
        return later[0] * earlier[0], later[0] * earlier[1] + later[1]

    maps: Map = slope, intercept
    if on_gpu():
        return prefixes(compose, maps, -1 if reverse else 1)[1]
    return lax.scan(step, jnp.zeros_like(intercept[0]), maps, reverse=reverse)[1]


def prefixes(compose: Callable[[Map, Map], Map], maps: Map, direction: int) -> Map:
    """Each step's map composed with all before it, in a logarithmic number of rounds.

    This is Hillis and Steele's scan. Beyond the first step lies the map to zero.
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
    """Each value's predecessor, or that so many back; zero where there is none."""
    return _shifted(values, axis, by)


def following(values: Array, axis: int = 0, by: int = 1) -> Array:
    """Each value's successor, likewise."""
    return _shifted(values, axis, -by)


def _shifted(values: Array, axis: int, by: int) -> Array:
    edges = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), edges)
