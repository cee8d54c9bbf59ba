"""The shapes F, whether they are learned or known; and the curves that they make."""

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.cell_terms import CellTerm, linear_predictor
from jaxfts.model.inputs.data import Data
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.numerics.products import small_product
from jaxfts.random.noise import Noise


class Basis(Component):
    """The K seasonal shapes F, a parameter named "basis"."""

    factors: int = eqx.field(static=True)

    def sizes(self) -> dict[str, int]:
        return {"factor": self.factors}

    def fitted(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A basis for curves that lie along the last axis, and their weights in it."""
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


def curves(beta: Float[Array, "P n K"], basis: Float[Array, "m K"]) -> Float[Array, "P cells"]:
    """Fβ_i for each season."""
    return small_product(beta, basis.T).reshape(len(beta), -1)


def rough_weights(rough: RoughFit, position: Position, problem: Problem) -> Float[Array, "P n K"]:
    """β for the rough fit's curves, in the position's basis."""
    return problem.one(Basis).project(rough.guesses["beta"] @ rough.guesses["basis"].T, position)


class Curve(CellTerm):
    """The term Fβ."""

    def share(self, position: Position, data: Data) -> Float[Array, "P cells"]:
        return curves(position["beta"], position["basis"])


def other_terms(position: Position, problem: Problem) -> Float[Array, "P cells"]:
    """The part of θ's mean that is not Fβ."""
    return linear_predictor(position, problem, without=problem.one(Curve))
