"""The paper's term: each season's curve is a weighted sum of K shapes.

term = F β        β = μ + the predictors' effects + γ,  where γ is an autoregression
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.data.validation import whole_number
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import has_long_history
from jaxfts.model.problem import Component
from jaxfts.terms.seasonal.curve import SeasonalCurve
from jaxfts.terms.seasonal.predictors.carry_over import CarryOver
from jaxfts.terms.seasonal.predictors.carry_over_format_1 import CarryOverFormat1
from jaxfts.terms.seasonal.predictors.drift import Drift
from jaxfts.terms.seasonal.predictors.effects import Effects
from jaxfts.terms.seasonal.predictors.held_carry_over import HeldCarryOver
from jaxfts.terms.seasonal.predictors.horseshoe import Horseshoe
from jaxfts.terms.seasonal.predictors.last_season import LastSeason
from jaxfts.terms.seasonal.predictors.regression import Regression
from jaxfts.terms.seasonal.shapes.basis import Basis
from jaxfts.terms.seasonal.shapes.known import KnownBasis
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.innovations import Innovations
from jaxfts.terms.seasonal.weights.mean import Mean
from jaxfts.terms.seasonal.weights.place_means import PlaceMeans
from jaxfts.terms.seasonal.weights.season_effect import SeasonEffect
from jaxfts.terms.shipped import ShippedTerm

# With a shorter history the carry-over is held near zero, unless the median place's last report
# lies within this share of either end of a season.
_SEASON_END = 1 / 12


@dataclass(frozen=True, eq=False, repr=False)
class Seasonal(ShippedTerm):
    """Seasonal shapes, whose weights move from season to season, and with the data's predictors.

    Attributes:
        basis: known shapes as a (points, factors) array, or "harmonics". By default they are
            learned.
        factors, ar_order, carry_over, drift: as for ``Model``.
    """

    factors: int | None = None
    basis: Any = field(default=None, kw_only=True)
    ar_order: int = field(default=1, kw_only=True)
    carry_over: bool | Literal["always"] = field(default=True, kw_only=True)
    drift: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.carry_over, bool) and self.carry_over != "always":
            raise TypeError(f'carry_over must be True, False or "always", not {self.carry_over!r}.')
        if not isinstance(self.drift, bool):
            raise TypeError(f"drift must be True or False, not {self.drift!r}.")
        checked: dict[str, Any] = {"ar_order": whole_number("ar_order", self.ar_order, least=0)}
        if self.factors is not None:
            checked["factors"] = whole_number("factors", self.factors, least=1)
        if isinstance(self.basis, str) and self.basis != "harmonics":
            raise ValueError(f'basis must be an array or "harmonics", not {self.basis!r}.')
        if not isinstance(self.basis, str | None):
            checked["basis"] = basis = _checked_basis(self.basis, self.factors)
            checked["factors"] = basis.shape[1]
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _components(self, inputs: Inputs) -> list[Component]:
        """Each may read the parameters of those before it, when it starts or draws its prior."""
        basis: Basis = (
            LearnedBasis.of(inputs, self.factors)
            if self.basis is None
            else KnownBasis.of(inputs, self.basis, self.factors)
        )
        regression = [] if inputs.curves.predictors is None else [Regression.of(inputs)]
        effects: list[Component] = [*regression, *self._carry_over(inputs)]
        if any(isinstance(each, Effects) for each in effects):
            effects.insert(0, Horseshoe(inputs.priors.effect_scale))
        found = [basis, Innovations.of(inputs), Autoregression.of(inputs, self.ar_order)]
        found += [Mean.of(inputs), *effects]
        if inputs.places > 1:
            found += [PlaceMeans.of(inputs), SeasonEffect.of(inputs, self.ar_order)]
        found += [Drift.of(inputs, each) for each in regression if self.drift]
        return [*found, SeasonalCurve()]

    def _carry_over(self, inputs: Inputs) -> list[LastSeason]:
        """None for one place, and for points in a plane, which have no early or late."""
        curves = inputs.curves
        if not self.carry_over or inputs.places == 1 or curves.points.ndim > 1:
            return []
        if inputs.scaling.carry_over == 1:
            return [CarryOverFormat1.of(inputs)]
        reported = np.isfinite(curves.values)
        progress = np.logical_or.accumulate(reported[:, -1, ::-1], axis=1).mean(axis=1)
        is_mid_season = _SEASON_END <= np.median(progress) <= 1 - _SEASON_END
        is_held = is_mid_season and self.carry_over != "always" and not has_long_history(curves)
        return [HeldCarryOver.of(inputs) if is_held else CarryOver.of(inputs)]


def _checked_basis(given: ArrayLike, factors: int | None) -> np.ndarray:
    basis = np.array(given, dtype=float)
    if basis.ndim != 2 or basis.size == 0:
        raise ValueError(f"basis must have the shape (points, factors), not {basis.shape}.")
    if not np.isfinite(basis).all():
        row, column = np.argwhere(~np.isfinite(basis))[0]
        raise ValueError(f"basis[{row}, {column}] is {basis[row, column]}; give finite values.")
    if factors not in (None, basis.shape[1]):
        raise ValueError(
            f"factors is {factors} but basis has {basis.shape[1]} columns; leave factors out."
        )
    if np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise ValueError("The columns of basis are linearly dependent; drop the redundant ones.")
    basis.flags.writeable = False
    return basis
