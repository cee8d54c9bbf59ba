"""What a component is told of a season to simulate. All is NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfts.data.curves import Curves

LONG_HISTORY = 10  # earlier seasons with a count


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
