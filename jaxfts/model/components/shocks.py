"""With several places, rare shocks that hit them all at one point, as a holiday does to reporting.

Without them, many places' agreement on one odd week bends the whole season's shared curve.
"""

from typing import Self

import numpy as np

from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws
from jaxfts.model.scaling import observed_mean
from jaxfts.model.spikes import Spikes, odd_points


class Shocks(Spikes):
    name, is_shared = "shock", True

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        priors = inputs.priors
        if inputs.places == 1:
            return None
        return cls(priors.shock_a, priors.shock_b, priors.shock_scale)

    def guess(self, curves: np.ndarray) -> Draws:
        excess = curves - observed_mean(curves, (0, 1))
        common = observed_mean(excess - observed_mean(excess, 2), 0)[0]
        return {self.name: odd_points(np.where(np.isfinite(curves).any(axis=0), common, np.nan))}
