"""Pólya-Gamma draws at one cost for every shape: a gamma, an inverse Gaussian and a constant.

PG(h, z) is Σ_k Gamma(h) / c_k, with c_k = 2π²(k - ½)² + z²/2. The draw is approximate:

* From h = 4 up, the first term is exact, and a shifted inverse Gaussian has the first three
  cumulants of the rest.
* Below that, the left tail matters as much as the cumulants. PG(1, 0) is infinitely divisible, and
  its jumps are fitted by those of an inverse Gaussian process, gamma jumps at a Poisson rate, and
  rare jumps of one size. h scales the rates and z tilts the jumps, both exactly.

Either way the mean is exact, and the Laplace transform is off by less than one standard error of
an average of 10⁶ draws.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfts.numerics.loops import if_needed
from jaxfts.numerics.special import log, polynomial
from jaxfts.random.counts import small_poisson
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise, with_noise

LARGE_SHAPE = 4.0
# The fitted jumps, which minimise the largest error of the Laplace transform, in standard errors,
# over h ≤ 4 and |z| ≤ 50.
_STABLE_WEIGHT, _STABLE_TILT = 1.000366, 6.038463
_GAMMA_INTENSITY, _GAMMA_SHAPE, _GAMMA_RATE = 1.002093, 0.563649, 5.483295
_FIXED_INTENSITY, _FIXED_SIZE = 0.020639, 0.154252
# The closed forms of the cumulants cancel near z = 0, so a power series takes over below this.
_SERIES_BELOW = 3.0
# The gamma's shape is at least 0.56, so two proposals are both refused in under 7 draws of 10⁴,
# and the untested third would have been in under 2 of 10⁵.
_GAMMA_TRIES = 3


class Parts(NamedTuple):
    """ω = shift + Gamma(shape) × scale + an inverse Gaussian with this mean and variance."""

    shift: Array
    shape: Array
    scale: Array
    mean: Array
    variance: Array


class Jumps(NamedTuple):
    """The small-shape law per unit of h: intensities and sizes of its three kinds of jump."""

    gamma_intensity: Array
    gamma_scale: Array
    fixed_intensity: Array
    fixed_size: Array
    mean: Array
    variance: Array


def polya_gamma(key: Array, h: ArrayLike, z: ArrayLike, shape: tuple[int, ...] = ()) -> Array:
    """Draw from PG(h, z), for any real h > 0. Other shapes give NaN, as in ``jax.random``.

    Args:
        key: a JAX random key.
        h: the shape parameter.
        z: the tilt.
        shape: broadcast with ``h`` and ``z`` to give the shape of the result.
    """
    dtype = jnp.result_type(h, z, float)
    shape = jnp.broadcast_shapes(shape, jnp.shape(h), jnp.shape(z))
    return _keyed(key, *(jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in (h, z)))


@jax.jit
def _keyed(key: Array, h: Array, z: Array) -> Array:
    return jnp.where(h > 0, with_noise(key, lambda noise: draw(noise, h, z), h.dtype), jnp.nan)


def draw(noise: Noise, h: Array, z: Array) -> Array:
    """PG(h, z) for h and z of one shape."""
    cumulants = rest_cumulants(z)
    large, uniforms = large_shape_parts(h, z, cumulants), noise.uniform((2, *h.shape))
    is_small = h < LARGE_SHAPE

    def with_small() -> Parts:
        small = _small_shape_parts(uniforms, h, small_shape_jumps(z, cumulants[0]))
        return Parts(*(jnp.where(is_small, *pair) for pair in zip(small, large, strict=True)))

    parts = if_needed(is_small.any(), with_small, large)
    total = parts.shift + parts.scale * gamma(noise, parts.shape, _GAMMA_TRIES)
    total += _inverse_gaussian(noise, parts.mean, parts.variance)
    return jnp.maximum(total, jnp.finfo(h.dtype).tiny)  # the shift can be slightly negative


def _small_shape_parts(uniforms: Array, h: Array, jumps: Jumps) -> Parts:
    # The intensities are at most 4.01 and 0.083, so these many terms leave out under 2e-9.
    gamma_jumps = small_poisson(uniforms[0], h * jumps.gamma_intensity, 20)
    fixed_jumps = small_poisson(uniforms[1], h * jumps.fixed_intensity, 5)
    return Parts(
        shift=fixed_jumps * jumps.fixed_size,
        shape=gamma_jumps * _GAMMA_SHAPE,
        scale=jumps.gamma_scale,
        mean=h * jumps.mean,
        variance=h * jumps.variance,
    )


def large_shape_parts(h: Array, z: Array, cumulants: tuple[Array, Array, Array]) -> Parts:
    first, second, third = cumulants
    mean = 3 * second * (second / third)  # an inverse Gaussian has κ₃ = 3κ₂² / κ₁
    return Parts(h * (first - mean), h, _first_weight(z), h * mean, h * second)


def small_shape_jumps(z: Array, rest_mean: Array) -> Jumps:
    tilt = z * z / 2
    scale = 1 / (_GAMMA_RATE + tilt)
    gamma_intensity = _GAMMA_INTENSITY * jnp.exp(_GAMMA_SHAPE * log(_GAMMA_RATE * scale))
    fixed_intensity = _FIXED_INTENSITY * jnp.exp(-_FIXED_SIZE * tilt)
    spread = 0.5 / (_STABLE_TILT + tilt)
    mean = _STABLE_WEIGHT / 2 * jnp.sqrt(spread)
    fitted = mean + gamma_intensity * _GAMMA_SHAPE * scale + fixed_intensity * _FIXED_SIZE
    stretch = (_first_weight(z) + rest_mean) / fitted  # within 0.1% of one: makes the mean exact
    return Jumps(
        gamma_intensity=gamma_intensity,
        gamma_scale=stretch * scale,
        fixed_intensity=fixed_intensity,
        fixed_size=stretch * _FIXED_SIZE,
        mean=stretch * mean,
        variance=stretch**2 * mean * spread,
    )


def rest_cumulants(z: Array) -> tuple[Array, Array, Array]:
    """The first three cumulants of PG(1, z) without its first term."""
    inverse, weight = 1 / jnp.abs(z), _first_weight(z)
    tanh = jnp.tanh(jnp.abs(z) / 2)
    sech2 = 1 - tanh**2
    first = tanh * inverse / 2
    second = (first - sech2 / 4) * inverse**2
    third = (3 * second - first * sech2 / 2) * inverse**2
    near = jnp.abs(z) < _SERIES_BELOW
    return (
        jnp.where(near, polynomial(z * z / 2, _SERIES[0]), first - weight),
        jnp.where(near, polynomial(z * z / 2, _SERIES[1]), second - weight**2),
        jnp.where(near, polynomial(z * z / 2, _SERIES[2]), third - 2 * weight**3),
    )


def _first_weight(z: Array) -> Array:
    return 2 / (math.pi**2 + z * z)


def _power_sum(power: int) -> float:
    """Σ_{k ≥ 2} c_k^-power at z = 0."""
    if power == 1:
        return 1 / 4 - 2 / math.pi**2
    return math.fsum((2 * math.pi**2 * (k - 0.5) ** 2) ** -power for k in range(2, 500))


_SERIES = [
    [(-1) ** i * math.perm(i + order, order) * _power_sum(i + order + 1) for i in range(terms)]
    for order, terms in enumerate((10, 8, 6))
]


def _inverse_gaussian(noise: Noise, mean: Array, variance: Array) -> Array:
    """Michael, Schucany and Haas's method: choose between the two roots of a quadratic."""
    half = noise.normal(mean.shape) ** 2 * (variance / mean) / (2 * mean)
    root = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    return jnp.where(noise.uniform(mean.shape) * (1 + root) < 1, mean * root, mean / root)
