"""Each cell's θ as a monotone function of a nearly standard normal residual.

θ's conditional is expanded to third order about the anchor. Its Gaussian part gives a centre and a
spread, and the first Cornish-Fisher term gives a shift, a stretch and a bend. The residuals then
say almost nothing about r and σ_ε, whose split the counts show only through their skewness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfts.model.observation.likelihood import Likelihood
from jaxfts.model.state import Arrays
from jaxfts.numerics.special import log, rsqrt
from jaxfts.random.noise import Noise

# The bend is a hyperbola, which is near z²/2 within this range and can be inverted beyond it.
_RANGE = 5.0
# Where the expansion is poor, these limits keep the map monotone. Any such map is valid.
_MOST_SHIFT, _MOST_STRETCH, _MOST_BEND = 1.0, 0.4, 0.4


class Transport(NamedTuple):
    """θ = mean + σ_ε (centre + spread (stretch z + bend √(z² + range²)))."""

    exact: Likelihood
    mean: Array
    scale: Array
    centre: Array
    spread: Array
    stretch: Array
    bend: Array

    def at(self, residual: Array) -> tuple[Array, Array]:
        """θ, and the log of the residual's density over the standard normal's."""
        square = residual**2 + _RANGE**2
        bend = self.bend * rsqrt(square)
        standard = self.centre + self.spread * (self.stretch * residual + bend * square)
        theta = self.mean + self.scale * standard
        jacobian = self.spread * (self.stretch + bend * residual)
        prior = log(jacobian) + (residual**2 - standard**2) / 2
        return theta, self.exact.log_likelihood(theta) + prior

    def residual(self, theta: Array) -> Array:
        bent = ((theta - self.mean) / self.scale - self.centre) / self.spread
        gap = self.stretch**2 - self.bend**2
        return (self.stretch * bent - self.bend * jnp.sqrt(bent**2 + _RANGE**2 * gap)) / gap


def transport(exact: Likelihood, anchor: Array, mean: Array, scale: Array) -> Transport:
    slope, curvature, third = exact.derivatives(anchor)
    spread = rsqrt(1 + curvature * scale**2)
    centre = scale * spread**2 * (slope - curvature * (mean - anchor))
    width, gap = scale * spread, mean + scale * centre - anchor
    shift = jnp.clip(third * width * (width**2 / 3 + gap**2 / 2), -_MOST_SHIFT, _MOST_SHIFT)
    stretch = 1 + jnp.clip(third * width**2 * gap / 2, -_MOST_STRETCH, _MOST_STRETCH)
    bend = jnp.clip(third * width**3 * (_RANGE / 3), -_MOST_BEND, _MOST_BEND)
    centre += spread * (shift - bend * _RANGE)
    return Transport(exact, mean, scale, centre, spread, stretch, bend)


def refresh_residuals(noise: Noise, cells: Transport, theta: Array) -> Arrays:
    """Offer each cell an independent residual. Returns the residuals, θ, and their log weights."""
    old, fresh = cells.residual(theta), noise.normal(theta.shape)
    weight, (new_theta, new_weight) = cells.at(old)[1], cells.at(fresh)
    taken = noise.uniform(theta.shape) < jnp.exp(new_weight - weight)
    pairs = (fresh, old), (new_theta, theta), (new_weight, weight)
    return tuple(jnp.where(taken, *pair) for pair in pairs)
