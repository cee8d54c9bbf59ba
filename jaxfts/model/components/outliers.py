"""Rare counts of one place that say nothing of their neighbours, as when a batch arrives late."""

from typing import Self

import numpy as np

from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws
from jaxfts.model.spikes import Spikes, odd_points


class Outliers(Spikes):
    name, is_shared = "outlier", False

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        priors = inputs.priors
        if not inputs.model.outliers:
            return None
        return cls(priors.outlier_a, priors.outlier_b, priors.outlier_scale)

    def guess(self, curves: np.ndarray) -> Draws:
        return {self.name: np.stack([odd_points(place) for place in curves])}
