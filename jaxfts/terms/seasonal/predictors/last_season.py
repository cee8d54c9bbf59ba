"""What a place's last season says of its next one, as three predictors for the carry-over.

An outbreak that is rising in December is there in January, and a large season uses up the
susceptible. The predictors are functions of earlier counts alone, centring and scale included, so
the likelihood is a product over seasons. Counts may have leading axes of draws.
"""

from typing import Any

import equinox as eqx
import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.inputs.scaling import observed_mean, snap
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Draws
from jaxfts.terms.seasonal.weights.terms import LinearTerm

PARTS = ("early", "middle", "late")  # a season's first half, what lies between, and last twelfth
_MEMORY = 20  # seasons that say what is usual; it bounds the cost of a long forecast
_BACKFITTING_ROUNDS = 25
_LEAST_RELATIVE_VARIANCE = 1e-12  # anything less is rounding error


class LastSeason(LinearTerm):
    """The carry-over under any prior. Its ``predictors`` are ``history`` of the data's seasons."""

    name = "carry_over"
    reads_counts = True
    family: type[ObservationModel] = eqx.field(static=True)

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {"part": list(PARTS)}

    def of_season(self, season: Season) -> np.ndarray:
        """A season's predictors, (..., places, 3). They are zero in the first."""
        if season.previous is None:
            return np.zeros((len(season.exposure), len(PARTS)))
        return self.summarise(season.previous)

    def history(self, seasons: list[Season]) -> np.ndarray:
        """Each season's predictors, (..., places, seasons, 3)."""
        return np.stack(np.broadcast_arrays(*map(self.of_season, seasons)), axis=-2)

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return self.of_season(season) @ draws[self.name]

    def summarise(self, last: Season) -> np.ndarray:
        """How far a season lay above what was usual by its end, in each part."""
        family, points = self.family, len(last.exists)
        seen, total, squares = _sums(family, last)
        unit = _spread(seen, total, squares) if family.observes_theta else 1.0
        excess = linked(family, last) / unit - _usual(seen, total / unit)
        return by_part(excess, late=max(round(points / 12), 1))


def linked(family: type[ObservationModel], season: Season) -> np.ndarray:
    return family.link(season.values, season.exposure, season.trials)


def by_part(cells: np.ndarray, late: int) -> np.ndarray:
    """The mean over each part, the last of so many points. A part with no counts gives zero."""
    parts = np.split(cells, [cells.shape[-1] // 2, cells.shape[-1] - late], axis=-1)
    return snap(np.concatenate([observed_mean(part, -1) for part in parts], axis=-1))


def _sums(family: type[ObservationModel], last: Season) -> list[np.ndarray]:
    """The number, sum and sum of squares of each place's values at each point, up to a season."""
    seasons = [last]
    while len(seasons) < _MEMORY and seasons[-1].previous:
        seasons.append(seasons[-1].previous)
    sums = [np.zeros(())] * 3
    for season in reversed(seasons):
        values = linked(family, season)
        terms = np.isfinite(values), np.nan_to_num(values), np.nan_to_num(values) ** 2
        sums = [old + new for old, new in zip(sums, terms, strict=True)]
    return sums


def _spread(seen: np.ndarray, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each place's standard deviation; infinite if it has never varied."""
    cells = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    mean, mean_square = (each.sum(axis=-1, keepdims=True) / cells for each in (total, squares))
    variance = mean_square - mean**2
    return np.sqrt(np.where(variance > _LEAST_RELATIVE_VARIANCE * mean_square, variance, np.inf))


def _usual(seen: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Each place's level plus one shape for all places, by least squares.

    A shape for each place would rest on too few seasons. With no gaps, one round is exact.
    """
    by_place, by_point = (total.sum(axis, keepdims=True) for axis in (-1, -2))
    in_place, at_point = (np.maximum(seen.sum(axis, keepdims=True), 1) for axis in (-1, -2))
    shape = np.zeros_like(by_point)
    for _ in range(_BACKFITTING_ROUNDS):
        level = (by_place - seen @ shape.mT) / in_place
        shape = (by_point - level.mT @ seen) / at_point
    return level + shape
