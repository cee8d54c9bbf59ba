"""A term of θ's mean, and the sum of them all: θ's mean = offset + Σ terms."""

from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.problem import Component, Problem
from jaxfts.model.state import State

Cells = Float[Array, "S cells"]  # S is the number of places, or one for what they share


class CellTerm(Component):
    """A component that adds to θ's mean."""

    # Whether it is part of the smooth curve, and so of expected counts. Its step then needs no rng.
    in_curve: ClassVar[bool] = True

    def share(self, position: Position, data: Data) -> Cells:
        """Its part of θ's mean."""
        raise NotImplementedError

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        """Its share at the points that exist in a season, past or new: (..., S, points)."""
        raise NotImplementedError

    def substitutes(self, change: Cells, position: Position, problem: Problem) -> list[Position]:
        """Directions in which its parameters can take up parts of a change of θ's mean.

        They are linear in the change. A move of another term lets this one make way along them.
        """
        return []

    def standardised(self, state: State, problem: Problem) -> list[Array]:
        """The terms of its prior that those directions change, as standard normal variates."""
        return []


def linear_predictor(position: Position, problem: Problem, without: Any = None) -> Cells:
    """The mean of θ, or all of it but one term."""
    data, terms = problem.data, (x for x in problem.all(CellTerm) if x is not without)
    return sum((term.share(position, data) for term in terms), data.offset)
