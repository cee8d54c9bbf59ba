"""Gamma draws without a loop, so that ``vmap`` costs nothing extra."""

import jax.numpy as jnp
from jax import Array

from jaxfts.random.noise import Noise
from jaxfts.random.special import log, log1p, polynomial

# A proposal is refused at most 4.9% of the time, so all six are in under 2 draws of 10⁸.
_TRIES = 6


def gamma(noise: Noise, shape: Array, tries: int = _TRIES) -> Array:
    """Gamma(shape, 1) for shape ≥ 0, by Marsaglia and Tsang's rejection method.

    All the proposals are made at once, and the last is taken untested if the others are refused.
    The method needs a shape of one or more, so it draws Gamma(shape + 1) and multiplies by
    U^(1/shape).
    """
    mode = shape + 2 / 3
    steps = noise.normal((tries, *shape.shape)) / jnp.sqrt(9 * mode)
    tested = steps[:-1]
    accepted = noise.uniform(tested.shape) < jnp.exp(3 * mode * _quartic_remainder(tested))
    step = steps[-1]
    for attempt in reversed(range(tries - 1)):
        step = jnp.where(accepted[attempt], tested[attempt], step)
    return mode * jnp.abs(1 + step) ** 3 * jnp.exp(log(noise.uniform(shape.shape)) / shape)


def _quartic_remainder(t: Array) -> Array:
    """log(1 + t) less its Taylor polynomial of degree three; NaN, so a refusal, below t = -1."""
    series = t**4 * polynomial(t, [-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8, 1 / 9])
    direct = log1p(t) - polynomial(t, [0, 1, -1 / 2, 1 / 3])
    return jnp.where(jnp.abs(t) < 0.03, series, direct)  # the direct form cancels near zero
