"""The carry-over held near zero, as it is in mid-season when the history is short.

The open season's own first counts then say what the last season's end would have said, and effects
learned from a few seasons make its forecast worse.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import Normal
from jaxfts.model.problem import Problem, Site
from jaxfts.terms.seasonal.predictors.last_season import PARTS, LastSeason

_SCALE = 0.01  # of each effect's normal prior; learned effects on weekly counts reach about 3


class HeldCarryOver(LastSeason):
    predictors: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        rule = cls(inputs.family, None)
        return rule.replace(predictors=inputs.padded(rule.history(seasons_of(inputs.curves))))

    def sizes(self) -> dict[str, int]:
        return {"part": len(PARTS)}

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("part", "factor"), rotates=True)]

    def design(self, data: Data) -> Float[Array, "P n 3"]:
        return self.predictors

    def precision(self, position: Position) -> Float[Array, "3 K"]:
        return jnp.full_like(position[self.name], _SCALE**-2)

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(self.name, Normal(0.0, _SCALE))
