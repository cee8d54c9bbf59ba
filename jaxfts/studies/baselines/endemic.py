"""The endemic-epidemic model of Held, Höhle and Hofmann, for one place at a time.

    count[t] ~ NB(r, mean λ[t] count[t − 1] + exposure[t] ν[t]),

where log λ, the epidemic part, and log ν, the endemic part, are each a constant plus seasonal
waves, and log ν may have a linear trend.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxfts.data.curves import Curves
from jaxfts.studies.baselines.counts import (
    LOG_DISPERSION_BOUNDS,
    PATHS,
    draw_counts,
    negative_binomial_score,
)
from jaxfts.studies.baselines.series import PlaceSeries, by_place, require
from jaxfts.studies.method import Prediction

MOST_HARMONICS = 3
SEASONS_FOR_TREND = 3
FEWEST_PAIRS = 8  # one more than the smallest model has parameters
# A part that the data do not need has no maximum: its log falls without end. This stops it.
LARGEST_COEFFICIENT = 15.0


class EndemicEpidemic(NamedTuple):
    """The coefficients of log λ and log ν: the constant, cosines, sines and any trend."""

    harmonics: int
    trend: bool
    epidemic: np.ndarray
    endemic: np.ndarray
    dispersion: float
    aic: float


def endemic_epidemic(data: Curves, rng: np.random.Generator) -> Prediction:
    """The endemic-epidemic model by maximum likelihood, with waves and trend chosen by AIC."""
    return by_place(data, partial(_forecast, rng=rng))


def estimate(series: PlaceSeries, harmonics: int, trend: bool) -> EndemicEpidemic:
    """Maximise the likelihood of each reported count given the report before it."""
    steps = series.consecutive()
    terms = _terms(series, harmonics, trend)[steps]
    size = 1 + 2 * harmonics
    waves = terms[:, :size]
    counts, previous = series.counts[steps], series.counts[steps - 1]
    baseline = _baseline(series)[steps]

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        epidemic = np.exp(waves @ vector[:size]) * previous
        endemic = np.exp(terms @ vector[size:-1]) * baseline
        mean = epidemic + endemic
        value, by_mean, by_dispersion = negative_binomial_score(counts, np.log(mean), vector[-1])
        weight = by_mean / mean
        gradient = np.r_[(weight * epidemic) @ waves, (weight * endemic) @ terms, by_dispersion]
        return -value / len(steps), -gradient / len(steps)

    start = np.zeros(2 * size + trend + 1)
    start[[0, size, -1]] = np.log([0.8, 0.1, 3.0])
    bounds = [
        *[(-LARGEST_COEFFICIENT, LARGEST_COEFFICIENT)] * len(start[1:]),
        LOG_DISPERSION_BOUNDS,
    ]
    options = {"maxiter": 300, "ftol": 1e-8}
    best = minimize(loss, start, jac=True, method="SLSQP", bounds=bounds, options=options)
    aic = 2 * len(steps) * best.fun + 2 * len(start)
    return EndemicEpidemic(
        harmonics, trend, best.x[:size], best.x[size:-1], np.exp(best.x[-1]), aic
    )


def _terms(series: PlaceSeries, harmonics: int, trend: bool) -> np.ndarray:
    angle = 2 * np.pi * np.outer(series.phase, np.arange(1, harmonics + 1))
    time = [2 * np.arange(len(angle)) / series.length - 1] if trend else []
    return np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle), *time])


def _baseline(series: PlaceSeries) -> np.ndarray:
    """The exposure, in units that put it on the scale of the counts."""
    return (
        series.exposure / series.exposure[: series.length].mean() * (1 + np.nanmean(series.counts))
    )


def _select(series: PlaceSeries) -> EndemicEpidemic:
    """The model of least AIC. Each harmonic needs a season of data, and a trend needs three."""
    pairs = len(series.consecutive())
    require(pairs, FEWEST_PAIRS, "pairs of consecutive reports")
    seasons = pairs // series.period
    most = max(min(MOST_HARMONICS, (series.period - 1) // 2, seasons), 1)
    models = [estimate(series, harmonics, trend=False) for harmonics in range(1, most + 1)]
    best = min(models, key=lambda model: model.aic)
    if seasons < SEASONS_FOR_TREND:
        return best
    return min(best, estimate(series, best.harmonics, trend=True), key=lambda model: model.aic)


def _forecast(series: PlaceSeries, rng: np.random.Generator) -> Prediction:
    model = _select(series)
    terms = _terms(series, model.harmonics, model.trend)[series.length :]
    growth = np.exp(terms[:, : len(model.epidemic)] @ model.epidemic)
    endemic = np.exp(terms @ model.endemic) * _baseline(series)[series.length :]

    counts = np.full((series.horizon + 1, PATHS), series.counts[-1])
    mean = np.full(series.horizon + 1, series.counts[-1])
    for step in range(series.horizon):
        path_mean = growth[step] * counts[step] + endemic[step]
        counts[step + 1] = draw_counts(rng, path_mean, model.dispersion)
        mean[step + 1] = growth[step] * mean[step] + endemic[step]
    return Prediction(mean[1:], counts[1:].T)
