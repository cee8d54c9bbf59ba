"""The effects α of predictors that have one value for each season: equation (far-reg)."""

from typing import Any, Self

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.effects import Effects
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws


class Regression(Effects):
    name, dim = "alpha", "predictor"
    centre: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        given, scaling = inputs.curves.predictors, inputs.scaling
        if given is None:
            return None
        standard = inputs.padded(scaling.standardise(given))
        return cls(standard, scaling.predictor_scale, scaling.predictor_centre)

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {self.dim: list(curves.predictor_names)}

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return (season.predictors - self.centre) @ draws[self.name]
