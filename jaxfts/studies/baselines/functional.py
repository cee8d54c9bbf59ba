"""Mean-FDA and RW-FDA: past seasons' rates, times the coming exposure. Points only."""

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.studies.baselines.series import PlaceSeries, by_place, mean_by_point
from jaxfts.studies.method import Prediction


def mean_fda(data: Curves, rng: np.random.Generator) -> Prediction:
    """At each point, the mean rate of the seasons that reported it."""
    return by_place(data, _mean)


def rw_fda(data: Curves, rng: np.random.Generator) -> Prediction:
    """At each point, the rate of the latest season that reported it."""
    return by_place(data, _latest)


def _mean(series: PlaceSeries) -> Prediction:
    return _repeat(series, np.flatnonzero(~np.isnan(series.counts)))


def _latest(series: PlaceSeries) -> Prediction:
    newest_first = np.flatnonzero(~np.isnan(series.counts))[::-1]
    _, first = np.unique(series.point[newest_first], return_index=True)
    return _repeat(series, newest_first[first])


def _repeat(series: PlaceSeries, steps: np.ndarray) -> Prediction:
    rate = mean_by_point(series.rates()[steps], series.point[steps], series.point[series.length :])
    return Prediction(rate * series.exposure[series.length :])
