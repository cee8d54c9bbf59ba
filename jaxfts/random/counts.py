"""Poisson, negative binomial and binomial draws that stay right at large means.

``jax.random.poisson`` works in float32, and its variance is wrong from a rate of about 10⁶.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfts.numerics.loops import repeat
from jaxfts.numerics.special import log, log1p, log_gamma, polynomial
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise

_REJECTION_FROM = 10  # Hörmann's envelopes hold for means from here up
_INVERSION_TERMS = 40  # Poisson(10) passes this with a probability of 2e-13
_TRIES = 12  # a proposal is refused at most 29% of the time: all twelve, in 4 draws of 10⁷
_MAX_RATE = 1e18  # keeps a wild θ from giving an infinite count
# NumPy's Poisson sampler loses accuracy at huge rates and refuses those near 2**63. From here up
# the skewness is under 1e-5, and a rounded normal draw is as good.
_MAX_POISSON_RATE = 1e10


def draw_poisson(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """In NumPy, at any rate."""
    counts = np.asarray(rng.poisson(np.minimum(rate, _MAX_POISSON_RATE)), dtype=float)
    huge = rate > _MAX_POISSON_RATE
    counts[huge] = np.rint(rng.normal(rate[huge], np.sqrt(rate[huge])))
    return counts


def small_poisson(uniform: Array, rate: Array, terms: int) -> Array:
    """The Poisson quantile of ``uniform``, if it is at most ``terms``."""
    mass = jnp.exp(-rate)
    left, count = uniform, jnp.zeros_like(rate)
    for k in range(1, terms + 1):
        left = left - mass
        count = count + (left > 0).astype(rate.dtype)
        mass = mass * rate * (1 / k)
    return count


def poisson(noise: Noise, rate: Array) -> Array:
    """Inversion at small rates, and Hörmann's transformed rejection (PTRS) at large ones."""
    large = jnp.clip(rate, _REJECTION_FROM, _MAX_RATE)
    width = 0.931 + 2.53 * jnp.sqrt(large)
    tail = -0.059 + 0.02483 * width
    hat, is_small = (
        (large + 0.43, width, tail, 1.1239 + 1.1328 / (width - 3.4)),
        rate < _REJECTION_FROM,
    )
    drawn = _reject(noise, hat, lambda count: _log_poisson(count, large), is_small)
    return jnp.where(is_small, _invert(noise, -rate, rate, 0 * rate, is_small), drawn)


def negative_binomial(noise: Noise, mean: Array, dispersion: Array) -> Array:
    dispersion = jnp.broadcast_to(dispersion, mean.shape)
    return poisson(noise, jnp.minimum(mean, _MAX_RATE) * gamma(noise, dispersion) / dispersion)


def binomial(noise: Noise, trials: Array, logit: Array) -> Array:
    """The same two methods (BTRS for large means), for whichever outcome is rarer."""
    odds = jnp.exp(-jnp.abs(logit))
    mean, rest = trials * odds / (1 + odds), trials / (1 + odds)
    spread = jnp.sqrt(mean / (1 + odds))
    width = 1.15 + 2.53 * spread
    tail = -0.0873 + 0.0248 * width + 0.01 * mean / trials
    hat, is_small = (mean + 0.5, width, tail, (2.83 + 5.1 / width) * spread), mean < _REJECTION_FROM

    def log_mass(k: Array) -> Array:  # up to a constant: two Poisson counts with a given sum
        return _log_poisson(k, mean) + _log_poisson(trials - k, rest)

    top = log_mass(jnp.floor((trials + 1) * odds / (1 + odds)))
    large = _reject(
        noise, hat, lambda k: jnp.where(k <= trials, log_mass(k) - top, -jnp.inf), is_small
    )
    small = jnp.minimum(
        _invert(noise, -trials * log1p(odds), trials * odds, odds, is_small), trials
    )
    rarer = jnp.where(is_small, small, large)
    return jnp.where(logit < 0, rarer, trials - rarer)


def _invert(noise: Noise, log_first: Array, rise: Array, fall: Array, wanted: Array) -> Array:
    """Draw a small count whose masses satisfy p(k + 1) / p(k) = (rise - k fall) / (k + 1)."""

    def term(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (left, mass, count), k = carry, turn.astype(rise.dtype)
        count = jnp.where(left > mass, k + 1, count)
        return left - mass, mass * jnp.maximum(rise - k * fall, 0) * (1 / (k + 1)), count

    left = jnp.where(wanted, noise.uniform(rise.shape), 0)
    start: tuple[Array, ...] = left, jnp.exp(log_first), jnp.zeros_like(rise)
    return repeat(term, start, lambda carry: (carry[0] > carry[1]).any(), _INVERSION_TERMS)[2]


def _reject(
    noise: Noise, hat: tuple[Array, ...], log_mass: Callable[[Array], Array], done: Array
) -> Array:
    """Try points under Hörmann's envelope until each element that is not ``done`` has a count."""
    centre, width, tail, height = hat
    uniforms = noise.uniform((_TRIES, 2, *centre.shape))

    def attempt(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, found = carry
        position, level = lax.dynamic_index_in_dim(
            uniforms, turn, 0, False, allow_negative_indices=False
        )
        edge = 0.5 - jnp.abs(position - 0.5)
        count = jnp.floor((2 * tail / edge + width) * (position - 0.5) + centre)
        fits = (count >= 0) & (log(level * height / (tail / edge**2 + width)) <= log_mass(count))
        return done | fits, jnp.where(fits & ~done, count, found)

    return repeat(attempt, (done, jnp.floor(centre)), lambda carry: ~carry[0].all(), _TRIES)[1]


def _log_poisson(count: Array, rate: Array) -> Array:
    """The log mass. At large counts, a saddle-point form avoids subtracting huge terms."""
    direct = count * log(rate) - rate - log_gamma(count + 1)
    gap = (count - rate) / (count + rate)
    series = polynomial(gap**2, [2 / odd for odd in range(3, 13, 2)])
    deviance = (count - rate) * gap + count * gap**3 * series
    saddle = -deviance - log(2 * math.pi * count) / 2 - 1 / (12 * count)
    return jnp.where((count > 100) & (jnp.abs(gap) < 0.15), saddle, direct)
