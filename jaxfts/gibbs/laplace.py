"""The Gaussian stand-in for the likelihood, on which the fast kernel builds its proposals.

When σ_ε is small beside the counts' own noise, θ and its mean pin each other, and a Gibbs step
moves neither far. So each cell's log-likelihood is expanded to second order about a fixed anchor.
θ can then be integrated out, and a proposal for the mean drawn as if the data were Gaussian. θ is
carried along, with its residual under the stand-in held fixed, and a Metropolis step corrects for
what the expansion left out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.gibbs.families import COUNT_FAMILIES, Logistic
from jaxfts.gibbs.state import Data, State, basis, linear_predictor, per_place, probability
from jaxfts.random.noise import Noise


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


def season_likelihood(
    local: Expansion, state: State, data: Data
) -> tuple[Float[Array, "P n K K"], Float[Array, "P n K"]]:
    """The stand-in as a function of each β_i: its precision F'W_iF, and its present gradient."""
    shapes = basis(state, data)
    points, factors = shapes.shape
    gradient = data.by_season(local.slope(linear_predictor(state, data))) @ shapes
    pairs = (shapes[:, :, None] * shapes[:, None, :]).reshape(points, factors**2)
    return (data.by_season(local.weight) @ pairs).reshape(*gradient.shape, factors), gradient


def accept_carried(
    noise: Noise, local: Expansion, state: State, proposal: State, shift: Array
) -> tuple[State, Array]:
    """Carry θ by a proposal's shift of its mean, and accept or refuse the whole.

    The proposal must come from a kernel that is reversible under the stand-in.
    """
    proposal = proposal.replace(theta=state.theta + local.follow * shift)
    acceptance = probability((local.error(proposal.theta) - local.error(state.theta)).sum())
    taken = noise.uniform() < acceptance

    def choose(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(taken, new, old)

    return jax.tree.map(choose, proposal, state), acceptance
