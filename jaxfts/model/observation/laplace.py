"""The Laplace approximation of the likelihood, on which the fast kernel builds its proposals.

When σ_ε is small beside the counts' own noise, θ and its mean pin each other, and a Gibbs step
moves neither far. So each cell's log-likelihood is expanded to second order about a fixed anchor.
θ can then be integrated out, and a proposal for the mean drawn as if the data were Gaussian. θ is
partially non-centred: it shifts with its mean so that its residual under the approximation stays
fixed. A Metropolis step corrects for what the expansion left out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.observation.likelihood import Likelihood
from jaxfts.model.state import State
from jaxfts.numerics.products import product, weighted_grams
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise


class Expansion(NamedTuple):
    """Each cell's likelihood with θ integrated out, as a function of θ's mean."""

    weight: Array  # its precision
    score: Array  # its log's slope at the anchor
    follow: Array  # how far θ shifts for a unit change of its mean
    anchor: Array
    exact: Likelihood | None  # None if the likelihood is Gaussian already

    def slope(self, mean: Array) -> Array:
        return self.score - self.weight * (mean - self.anchor)

    def error(self, theta: Array) -> Array:
        """The log-likelihood less its expansion, up to a constant."""
        if self.exact is None:
            return jnp.zeros_like(theta)
        gap = theta - self.anchor
        quadratic = gap * (self.score - self.weight * gap / 2) / self.follow
        return self.exact.log_likelihood(theta) - quadratic

    def information(self, basis: Float[Array, "m K"]) -> Float[Array, "P n K K"]:
        """The precision for each β_i, F'W_iF."""
        grams = weighted_grams(self.weight.reshape(-1, len(basis)), basis)
        return grams.reshape(len(self.weight), -1, *grams.shape[1:])


class Laplace(NamedTuple):
    """The expansion at the chain's position. Each move hands it on, brought up to date."""

    cells: Expansion
    slope: Float[Array, "P cells"]  # at the present mean
    error: Float[Array, "P cells"]  # at the present θ

    def gradient(self, basis: Float[Array, "m K"]) -> Float[Array, "P n K"]:
        """With respect to each β_i."""
        return product(self.slope.reshape(len(self.slope), -1, len(basis)), basis)

    def shifted(self, theta: Array, shift: Array) -> tuple[Array, "Laplace"]:
        """θ and the approximation, once θ's mean has shifted."""
        theta = theta + self.cells.follow * shift
        slope = self.slope - self.cells.weight * shift
        return theta, Laplace(self.cells, slope, self.cells.error(theta))

    def select(self, choose: Callable[[Array], Array]) -> "Laplace":
        """The approximation in some of the cells, which ``choose`` takes from an array of all."""
        return jax.tree.map(lambda x: choose(x) if x.shape == self.slope.shape else x, self)


def accept_shifted(
    noise: Noise, laplace: Laplace, state: State, proposal: State, shift: Array
) -> tuple[State, Laplace, Array]:
    """Shift θ with a proposal's change of its mean, and accept or refuse the whole.

    The proposal must come from a kernel that is reversible under the approximation.
    """
    theta, moved = laplace.shifted(state.position["theta"], shift)
    acceptance = probability((moved.error - laplace.error).sum())
    taken = noise.uniform() < acceptance

    def choose(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(taken, new, old)

    proposed = proposal.moved({"theta": theta}), moved
    state, laplace = jax.tree.map(choose, proposed, (state, laplace))
    return state, laplace, acceptance
