"""The kinds of term in β, and their sum: β = Σ terms + γ.

A position holds β itself, so the AR errors γ are what the terms leave of it.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.problem import Component, Problem
from jaxfts.model.state import State
from jaxfts.numerics.linear_algebra import diagonal
from jaxfts.numerics.products import small_product


class CoefficientTerm(Component):
    """A term of β, whose parameter ``name`` is Gaussian given the rest, factor by factor."""

    name: ClassVar[str]

    def design(self, data: Data) -> Float[Array, "P n C"]:
        """What multiplies its C rows of values."""
        raise NotImplementedError

    def precision_matrix(self, state: State, problem: Problem) -> Float[Array, "K C C"]:
        """Of its values' prior."""
        raise NotImplementedError

    def values(self, position: Position) -> Float[Array, "C K"]:
        return jnp.atleast_2d(position[self.name])

    def share(self, position: Position, data: Data) -> Array:
        """Its part of β, which broadcasts to (places, seasons, factors)."""
        return small_product(self.design(data), self.values(position))


class LinearTerm(CoefficientTerm):
    """A term of β with independent normal values that do not change from season to season."""

    def precision(self, position: Position) -> Float[Array, "C K"]:
        """Of each value's prior."""
        raise NotImplementedError

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        """Its share of a season's β, past or new: (..., places, factors)."""
        raise NotImplementedError

    def precision_matrix(self, state: State, problem: Problem) -> Float[Array, "K C C"]:
        return diagonal(self.precision(state.position).T)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        precision = self.precision(position)
        return (jnp.log(precision) - precision * self.values(position) ** 2).sum() / 2


def total_share(position: Position, problem: Problem, kind: type[CoefficientTerm]) -> Array:
    """The sum of these terms of β, (places, seasons, factors)."""
    total = sum(term.share(position, problem.data) for term in problem.all(kind))
    return jnp.broadcast_to(total, position["beta"].shape)
