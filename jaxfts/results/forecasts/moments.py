"""What each draw says of the seasons to forecast, with no noise added.

Fresh noise would be the same in every chain, and would hide chains that disagree. So a season past
the data is described by its curve's conditional mean and spread, given the draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from jaxfts.model.blocks.transition import forecast_variance
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.simulation import Path
from jaxfts.results.forecasts.seasons import upcoming
from jaxfts.results.posterior import Posterior
from jaxfts.terms.seasonal.predictors.drift import Drift
from jaxfts.terms.seasonal.weights.series import Series

# The spread is half the width of a 95% interval. The t's variance would be infinite for ν <= 2.
SPREAD_QUANTILE = 0.975


@dataclass(frozen=True)
class Moments:
    """One season. Its methods take indices among the points that exist in it.

    Attributes:
        steps: how many seasons past the data it is; 0 for the open season.
        curve: the conditional mean of offset + μ(τ), (chain, draw, place, point).
    """

    posterior: Posterior
    path: Path
    season: Season
    steps: int
    curve: np.ndarray

    def total(self, points: np.ndarray) -> np.ndarray:
        """The log of the sum of the places' means, (chain, draw, point); no log for real values."""
        add = logsumexp if self.posterior.data.integer else np.sum
        return add(self._log_means(points), axis=2)

    def spread(self, points: np.ndarray) -> np.ndarray:
        """How far the innovations to come may move any one place's curve, (chain, draw, point)."""
        return self._spread(points, 1.0)

    def total_spread(self, points: np.ndarray) -> np.ndarray:
        """That of the total, to first order: the places' own innovations partly cancel."""
        if not self.posterior.data.integer:
            scales = self.posterior.scaling.root_scale
            return self._spread(points, np.square(scales / scales.sum()).sum())
        shares = softmax(self._log_means(points), axis=2)
        return self._spread(points, np.square(shares).sum(axis=2))

    def _spread(self, points: np.ndarray, own_weight: np.ndarray | float) -> np.ndarray:
        draws = self.posterior.arrays
        squares = draws["basis"][:, :, np.flatnonzero(self.season.exists)[points]] ** 2
        variance = np.zeros(squares.shape[:-1])
        for series in self.posterior.problem.all(Series):
            innovation = series.drawn_scales(draws) ** 2
            if isinstance(series, Drift):  # for a place with typical predictors
                centred = self.season.predictors - series.regression.centre
                innovation = np.square(centred).mean(axis=0, keepdims=True) @ innovation
            accumulated = innovation[..., 0, :] * forecast_variance(
                series.partials(draws), self.steps
            )
            weight = 1.0 if series.is_shared else own_weight
            variance += weight * (squares @ accumulated[..., None])[..., 0]
        reach = stdtrit(draws["nu"], SPREAD_QUANTILE)[..., None]
        return reach * np.sqrt(variance)

    def _log_means(self, points: np.ndarray) -> np.ndarray:
        columns = np.flatnonzero(self.season.exists)[points]
        counts = self.path.counts(_with_some_trials(self.season), columns)
        return counts.log_mean(self.curve[..., points])


def moments(posterior: Posterior, count: int) -> Iterator[Moments]:
    """Each of `count` seasons in turn, with the last known exposure and predictors.

    Where a season's counts carry over to the next, expected counts stand in for unreported ones.
    """
    path, steps = posterior.path(rng=None), 0
    for season in upcoming(posterior.data, count):
        steps += season.is_new
        path.enter(season)
        curve = path.curve()
        yield Moments(posterior, path, season, steps, curve)
        if count > 1 and path.needs_counts:
            counts = path.counts(_with_some_trials(season), season.exists)
            reported = season.values[:, season.exists]
            path.record(np.where(np.isnan(reported), counts.mean(curve), reported))


def _with_some_trials(season: Season) -> Season:
    """A cell whose trials are unknown, or none, counts as one trial."""
    return replace(season, trials=np.fmax(season.trials, 1))
