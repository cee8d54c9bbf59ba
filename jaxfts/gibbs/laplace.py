"""The Gaussian stand-in for the likelihood, on which the fast kernel builds its proposals.

When σ_ε is small beside the counts' own noise, θ and its mean pin each other, and a Gibbs step
moves neither far. So each cell's log-likelihood is expanded to second order about a fixed anchor.
θ can then be integrated out, and a proposal for the mean drawn as if the data were Gaussian. θ is
carried along, with its residual under the stand-in held fixed, and a Metropolis step corrects for
what the expansion left out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfts.gibbs.families import COUNT_FAMILIES, Logistic
from jaxfts.gibbs.state import Data, State, per_place


class Expansion(NamedTuple):
    """Each cell's likelihood with θ integrated out, as a function of θ's mean."""

    weight: Array  # its precision
    score: Array  # its log's slope at the anchor
    follow: Array  # how far θ is carried for a unit change of the mean
    anchor: Array
    exact: Logistic | None  # None if the likelihood is Gaussian already

    def slope(self, mean: Array) -> Array:
        return self.score - self.weight * (mean - self.anchor)

    def error(self, theta: Array) -> Array:
        """The log-likelihood less its expansion, up to a constant."""
        if self.exact is None:
            return jnp.zeros_like(theta)
        gap = theta - self.anchor
        quadratic = gap * (self.score - self.weight * gap / 2) / self.follow
        return self.exact.log_likelihood(theta) - quadratic


def expand(data: Data, anchor: Array, dispersion: Array, noise_scale: Array) -> Expansion:
    variance = per_place(noise_scale**2)
    if data.family not in COUNT_FAMILIES:
        zero = jnp.zeros_like(anchor)
        return Expansion(data.observed / variance, zero, 1 - data.observed, data.counts, None)
    exact = COUNT_FAMILIES[data.family].likelihood(data, dispersion)
    slope, curvature = exact.derivatives(anchor)
    follow = 1 / (1 + curvature * variance)
    return Expansion(curvature * follow, slope * follow, follow, anchor, exact)


def expansion(state: State, data: Data) -> Expansion:
    return expand(data, state.tuning.anchor, state.dispersion, state.noise_scale)
