"""What a component is built from, and what it is told of a season to simulate. All is NumPy."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.scaling import Scaling
from jaxfts.model.specification import Model, Priors

LONG_HISTORY = 10  # earlier seasons with a count
# With a shorter history the carry-over is held near zero, unless the median place's last report
# lies within this share of either end of a season.
_SEASON_END = 1 / 12


@dataclass(frozen=True)
class Season:
    """One season. Its cells are (places, points), with one place if the data have none.

    Attributes:
        index: its place among the data's seasons, or None if it is yet to be drawn.
        values: the counts, NaN where unknown. Drawn counts have leading axes of draws.
        predictors: (places, predictors), in the user's units.
        covariates: (places, points, covariates), in the user's units, NaN where unknown.
    """

    label: Any
    index: int | None
    exists: np.ndarray
    dates: np.ndarray
    values: np.ndarray
    exposure: np.ndarray
    trials: np.ndarray
    predictors: np.ndarray
    covariates: np.ndarray
    previous: "Season | None" = None

    @property
    def is_new(self) -> bool:
        return self.index is None

    @property
    def number(self) -> int:
        """Its index, counted on past the data's seasons if it is new."""
        season, steps = self, 0
        while season.index is None and season.previous is not None:
            season, steps = season.previous, steps + 1
        return (season.index or 0) + steps

    @property
    def ahead(self) -> np.ndarray:
        """The cells after each place's last report."""
        unreported = np.logical_and.accumulate(np.isnan(self.values)[:, ::-1], axis=1)[:, ::-1]
        return unreported & self.exists


def seasons_of(curves: Curves) -> list[Season]:
    values, exposure = by_place(curves.values), by_place(curves.exposure)
    trials = np.full_like(values, np.nan) if curves.trials is None else by_place(curves.trials)
    predictors = np.zeros((*values.shape[:2], 0))
    if curves.predictors is not None:
        predictors = by_place(curves.predictors)
    covariates = np.zeros((*values.shape, 0))
    if curves.covariates is not None:
        covariates = curves.covariates.reshape(*values.shape, -1)
    dates = np.full(values.shape[1:], "NaT", "M8[D]") if curves.dates is None else curves.dates
    seasons: list[Season] = []
    for i, label in enumerate(curves.seasons):
        cells = values[:, i], exposure[:, i], trials[:, i], predictors[:, i], covariates[:, i]
        previous = seasons[-1] if i else None
        seasons.append(Season(label, i, curves.exists[i], dates[i], *cells, previous))
    return seasons


def by_place(cells: np.ndarray) -> np.ndarray:
    return cells.reshape(-1, *cells.shape[-2:])


def has_long_history(curves: Curves) -> bool:
    reported = by_place(np.isfinite(curves.values))
    return bool(reported[:, :-1].any(axis=(0, 2)).sum() >= LONG_HISTORY)


@dataclass(frozen=True)
class Inputs:
    """Attributes:
    padding: how many inactive seasons go before the data's own.
    """

    curves: Curves
    model: Model
    scaling: Scaling
    padding: int = 0

    @property
    def priors(self) -> Priors:
        return self.model.priors

    def fixed(self, name: str) -> float | None:
        """The value at which the model holds a parameter, if it does."""
        return (self.model.fixed or {}).get(name)

    @property
    def places(self) -> int:
        return len(by_place(self.curves.values))

    @property
    def carry_over(self) -> Literal["learned", "held", "format 1"] | None:
        """None for one place, and for points in a plane, which have no early or late."""
        if not self.model.carry_over or self.places == 1 or self.curves.points.ndim > 1:
            return None
        if self.scaling.carry_over == 1:
            return "format 1"
        if self.model.carry_over == "always" or has_long_history(self.curves):
            return "learned"
        reported = np.isfinite(self.curves.values)
        progress = np.logical_or.accumulate(reported[:, -1, ::-1], axis=1).mean(axis=1)
        return "held" if _SEASON_END <= np.median(progress) <= 1 - _SEASON_END else "learned"

    @property
    def trend_leads(self) -> bool:
        """With a short history a trend takes all that does not repeat, and no shapes are learned.

        With a long one the shapes forecast better, and it takes only what they leave for a while.
        """
        return self.model.trend and not has_long_history(self.curves)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """([places,] seasons, columns) with places and padding, and zero for NaN."""
        return np.pad(np.nan_to_num(by_place(values)), ((0, 0), (self.padding, 0), (0, 0)))

    def cells(self, values: np.ndarray) -> np.ndarray:
        """([places,] seasons, points) as (places, cells)."""
        padded = self.padded(values)
        return padded.reshape(len(padded), -1)
