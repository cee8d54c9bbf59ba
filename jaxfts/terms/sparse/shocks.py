"""With several places, rare shocks that hit them all at one point, as a holiday does to reporting.

Without them, many places' agreement on one odd week bends the whole season's shared curve.
"""

from dataclasses import dataclass

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import observed_mean
from jaxfts.model.inputs.seasons import by_place
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Component, Problem
from jaxfts.terms.shipped import ShippedTerm
from jaxfts.terms.sparse.effect import SparseEffect, odd_points


@dataclass(frozen=True, eq=False, repr=False)
class Shocks(ShippedTerm):
    """Rare shocks to all the places at once, as "shock" in the posterior."""

    _needs = "several places"

    def _applies(self, data: Curves) -> bool:
        return len(by_place(data.values)) > 1

    def _components(self, inputs: Inputs) -> list[Component]:
        return [ShockEffect.of(inputs)]


class ShockEffect(SparseEffect):
    name, is_shared = "shock", True

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        excess = curves - observed_mean(curves, (0, 1))
        common = observed_mean(excess - observed_mean(excess, 2), 0)[0]
        return {self.name: odd_points(np.where(np.isfinite(curves).any(axis=0), common, np.nan))}
