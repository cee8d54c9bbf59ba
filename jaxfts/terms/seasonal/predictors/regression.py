"""The effects α of predictors that have one value for each season: equation (far-reg)."""

from typing import Any, Self

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws
from jaxfts.terms.seasonal.predictors.effects import Effects


class Regression(Effects):
    name, dim = "alpha", "predictor"
    centre: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        given, scaling = inputs.curves.predictors, inputs.scaling
        assert given is not None
        standard = inputs.padded(scaling.standardise(given))
        return cls(standard, scaling.predictor_scale, scaling.predictor_centre)

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {self.dim: list(curves.predictor_names)}

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return (season.predictors - self.centre) @ draws[self.name]
