"""Gamma draws at a fixed cost, so that ``vmap`` costs nothing extra."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfts.numerics.loops import if_needed, scan
from jaxfts.numerics.special import log, log1p, polynomial
from jaxfts.random.noise import Noise

# A proposal is refused at most 4.9% of the time, so all six are in under 2 draws of 10⁸.
_TRIES = 6
_RAISED_BELOW = 4.0


def gamma(noise: Noise, shape: Array, tries: int = _TRIES) -> Array:
    """Gamma(shape, 1) for shape ≥ 0, by Marsaglia and Tsang's rejection method.

    Every element gets the same number of proposals, one of them untested, in case all else fails.
    The method is poor at small shapes, so there it draws Gamma(shape + 1) and multiplies by
    U^(1/shape).
    """
    sizes, shape = shape.shape, shape.ravel()  # one long axis vectorises
    is_small = shape < _RAISED_BELOW
    mode = jnp.where(is_small, shape + 1, shape) - 1 / 3
    spread = lax.rsqrt(9 * mode)

    def propose(latest: Array, draw: tuple[Array, Array]) -> tuple[Array, None]:
        step = spread * draw[0]
        accepted = draw[1] < jnp.exp(3 * mode * _quartic_remainder(step))
        return jnp.where(accepted, step, latest), None

    tested = (tries - 1, *shape.shape)
    untested = spread * noise.normal(shape.shape)
    step, _ = scan(propose, untested, (noise.normal(tested), noise.uniform(tested)))
    drawn, uniform = mode * jnp.abs(1 + step) ** 3, noise.uniform(shape.shape)

    def lowered() -> Array:
        return jnp.where(is_small, drawn * jnp.exp(log(uniform) / shape), drawn)

    return if_needed(is_small.any(), lowered, drawn).reshape(sizes)


def _quartic_remainder(t: Array) -> Array:
    """log(1 + t) less its Taylor polynomial of degree three; NaN, so a refusal, below t = -1."""
    series = t**4 * polynomial(t, [-1 / 4, 1 / 5, -1 / 6, 1 / 7, -1 / 8, 1 / 9])
    direct = log1p(t) - polynomial(t, [0, 1, -1 / 2, 1 / 3])
    return jnp.where(jnp.abs(t) < 0.03, series, direct)  # the direct form cancels near zero
