"""Rare counts of one place that say nothing of their neighbours, as when a batch arrives late."""

from dataclasses import dataclass

import numpy as np

from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Component, Problem
from jaxfts.terms.shipped import ShippedTerm
from jaxfts.terms.sparse.effect import SparseEffect, odd_points


@dataclass(frozen=True, eq=False, repr=False)
class Outliers(ShippedTerm):
    """Rare odd counts of one place, as "outlier" in the posterior."""

    def _components(self, inputs: Inputs) -> list[Component]:
        return [OutlierEffect.of(inputs)]


class OutlierEffect(SparseEffect):
    name, is_shared = "outlier", False

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        return {self.name: np.stack([odd_points(place) for place in curves])}
