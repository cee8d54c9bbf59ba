"""The kinds of term in θ's mean, and their sums.

    θ's mean = offset + Σ cell terms + F β        β = Σ coefficient terms + γ

A position holds β itself, so the AR errors γ are what the coefficient terms leave of it.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.inputs import Season
from jaxfts.model.laplace import Laplace
from jaxfts.model.parameters import Draws, Position
from jaxfts.model.problem import Component, Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.linear_algebra import diagonal
from jaxfts.numerics.products import small_product
from jaxfts.random.noise import Noise


class Basis(Component):
    """The K seasonal shapes F, a parameter named "basis"."""

    factors: int = eqx.field(static=True)

    def sizes(self) -> dict[str, int]:
        return {"factor": self.factors}

    def fitted(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A basis for these rows of curves, and their fit in it."""
        raise NotImplementedError

    def project(self, curves: Array, position: Position) -> Array:
        """The least-squares coefficients of curves that lie along the last axis."""
        raise NotImplementedError

    def check(self, basis: np.ndarray, tolerance: float) -> None:
        """Raise an error if the model cannot have this basis."""
        raise NotImplementedError

    def separate(
        self, noise: Noise, position: Position, projection: Array, weight: Array
    ) -> tuple[Array, Array]:
        """From F'θ and its cells' precision, K independent observations of β and theirs."""
        return projection, weight


class CellTerm(Component):
    """A term that is added to θ's mean cell by cell, outside Fβ."""

    # Whether it is part of the smooth curve, and so of expected counts. Its step then needs no rng.
    in_curve: ClassVar[bool] = False

    def share(self, position: Position, data: Data) -> Array:
        """Its part of θ's mean, (places, cells) or (1, cells)."""
        raise NotImplementedError

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        """Its share at the points that exist in a season, past or new: (..., places, points)."""
        raise NotImplementedError

    def move(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Its own moves, which shift θ along with its mean."""
        return state, laplace, {}


class CellNoise(CellTerm):
    """A cell term whose values are independent and normal, given which of them are not zero."""

    name: ClassVar[str]
    is_shared: ClassVar[bool]  # by the places, or else each has its own

    def normal(self, position: Position, data: Data) -> tuple[Array, Array]:
        """Its share less the share's prior mean, and its prior variance."""
        raise NotImplementedError

    def shifted(self, position: Position, change: Array) -> Position:
        """Its parameters, once its share has changed by this much."""
        raise NotImplementedError

    def pooled(self, cells: Float[Array, "P cells"]) -> Array:
        """Summed over the places that share a value."""
        return cells.sum(axis=0, keepdims=True) if self.is_shared else cells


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

    reads_counts: ClassVar[bool] = False  # whether ``step`` needs the counts of earlier seasons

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


def offset(position: Position, problem: Problem) -> Float[Array, "P cells"]:
    """The part of θ's mean that is not Fβ."""
    data = problem.data
    return sum((term.share(position, data) for term in problem.all(CellTerm)), data.offset)


def curves(beta: Float[Array, "P n K"], basis: Float[Array, "m K"]) -> Float[Array, "P cells"]:
    """Fβ_i for each season."""
    return small_product(beta, basis.T).reshape(len(beta), -1)


def linear_predictor(position: Position, problem: Problem) -> Float[Array, "P cells"]:
    """The mean of θ."""
    return offset(position, problem) + curves(position["beta"], position["basis"])
