"""The carry-over held near zero, as it is in mid-season when the history is short.

The open season's own first counts then say what the last season's end would have said, and effects
learned from a few seasons make its forecast worse.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, seasons_of
from jaxfts.model.last_season import PARTS, LastSeason
from jaxfts.model.observation import family_class
from jaxfts.model.parameters import Draws, Parameter, Position
from jaxfts.model.problem import Problem

_SCALE = 0.01  # of each effect's normal prior; learned effects on weekly counts reach about 3


class HeldCarryOver(LastSeason):
    predictors: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if inputs.carry_over != "held":
            return None
        rule = cls(family_class(inputs.model.family), None)
        return rule.replace(predictors=inputs.padded(rule.history(seasons_of(inputs.curves))))

    def sizes(self) -> dict[str, int]:
        return {"part": len(PARTS)}

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("part", "factor"), rotates=True)]

    def design(self, data: Data) -> Float[Array, "P n 3"]:
        return self.predictors

    def precision(self, position: Position) -> Float[Array, "3 K"]:
        return jnp.full_like(position[self.name], _SCALE**-2)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return {self.name: rng.normal(0, _SCALE, (count, len(PARTS), problem.sizes()["factor"]))}
