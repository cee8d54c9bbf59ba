"""NB-TS and Pois-TS: log-linear autoregressions on past counts and past means.

With x = log(1 + count) and ν the log mean, both less the log exposure and a common centre,

    ν[t] = intercept + Σ on_counts[l] x[t − l] + Σ on_means[l] ν[t − l],   l = 1, 2, m, m + 1.

This is a linear filter of x, so the likelihood and its gradient cost one pass each.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from jaxfts.data.curves import Curves
from jaxfts.studies.baselines.counts import (
    LARGEST_MEAN,
    LOG_DISPERSION_BOUNDS,
    PATHS,
    draw_counts,
    negative_binomial_score,
)
from jaxfts.studies.baselines.series import PlaceSeries, by_place, require
from jaxfts.studies.method import Prediction

# Each coefficient, and their sum, stays inside (−1, 1): the usual condition for stationarity.
LARGEST_COEFFICIENT = 1 - 1e-6
# A centred log mean this large comes only from an unstable filter, which the search must leave.
UNSTABLE = 50.0
# The likelihood has several modes. Each start gives (on_counts, on_means) by lag: a short memory,
# and a moving level times a moving seasonal shape.
STARTS = (
    ((0.5, 0.0, 0.0, 0.0), (0.3, 0.0, 0.0, 0.0)),
    ((0.4, 0.0, 0.1, -0.3), (0.5, 0.0, 0.5, -0.25)),
)


class LogLinear(NamedTuple):
    lags: np.ndarray
    intercept: float
    on_counts: np.ndarray
    on_means: np.ndarray
    dispersion: float | None


def nb_ts(data: Curves, rng: np.random.Generator) -> Prediction:
    """The negative binomial autoregression, by maximum likelihood."""
    return by_place(data, partial(_forecast, rng=rng, overdispersed=True))


def pois_ts(data: Curves, rng: np.random.Generator) -> Prediction:
    """The Poisson autoregression, by maximum likelihood."""
    return by_place(data, partial(_forecast, rng=rng, overdispersed=False))


def estimate(series: PlaceSeries, overdispersed: bool) -> LogLinear:
    """Maximise the likelihood of the reported counts; bridged gaps serve only as lags."""
    require(series.period, 3, "points in a season")
    lags = np.array([1, 2, series.period, series.period + 1])
    steps = series.consecutive()
    require(len(steps), 2 * len(lags) + 2, "pairs of consecutive reports")
    inputs, offset = _centred(series)
    design = np.vstack([np.ones(series.length), _lagged(inputs, lags)])
    loss = partial(_loss, lags, design, steps, series.counts[steps], offset[steps])

    extra = [LOG_DISPERSION_BOUNDS] if overdispersed else []
    total = np.r_[0, np.ones(2 * len(lags)), np.zeros(len(extra))]
    sides = np.array([total, -total])
    search = partial(
        minimize,
        loss,
        jac=True,
        method="SLSQP",
        bounds=[(None, None), *[(-LARGEST_COEFFICIENT, LARGEST_COEFFICIENT)] * 8, *extra],
        constraints={
            "type": "ineq",
            "fun": lambda vector: LARGEST_COEFFICIENT + sides @ vector,
            "jac": lambda vector: sides,
        },
        options={"maxiter": 300, "ftol": 1e-9},
    )
    results = [search(np.r_[0, *start, np.ones(len(extra))]) for start in STARTS]
    return _unpack(min(results, key=lambda result: result.fun).x, lags)


def _unpack(vector: np.ndarray, lags: np.ndarray) -> LogLinear:
    on_counts, on_means, rest = np.split(vector[1:], [len(lags), 2 * len(lags)])
    return LogLinear(lags, vector[0], on_counts, on_means, np.exp(rest[0]) if rest.size else None)


def _centred(series: PlaceSeries) -> tuple[np.ndarray, np.ndarray]:
    """x, and the offset that was taken from it. Both x and ν are zero before the series starts."""
    log_exposure = np.log(series.exposure)
    log_rate = np.log1p(series.filled()) - log_exposure[: series.length]
    return log_rate - log_rate.mean(), log_exposure + log_rate.mean()


def _lagged(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    padded = np.concatenate([np.zeros(lags[-1]), values])
    return np.array([padded[lags[-1] - lag : -lag] for lag in lags])


def _feed_back(model: LogLinear, values: np.ndarray) -> np.ndarray:
    denominator = np.zeros(model.lags[-1] + 1)
    denominator[0], denominator[model.lags] = 1, -model.on_means
    return lfilter([1.0], denominator, values)


def _loss(
    lags: np.ndarray,
    design: np.ndarray,
    steps: np.ndarray,
    counts: np.ndarray,
    offset: np.ndarray,
    vector: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Minus the mean log-likelihood, up to constants, and its gradient by the adjoint filter."""
    model = _unpack(vector, lags)
    nu = _feed_back(model, vector[: len(design)] @ design)
    if not np.abs(nu).max() < UNSTABLE:
        return np.inf, np.zeros_like(vector)
    log_mean, by_nu = offset + nu[steps], np.zeros_like(nu)
    if model.dispersion is None:
        mean = np.exp(log_mean)
        value, by_nu[steps], by_rest = np.sum(counts * log_mean - mean), counts - mean, []
        # The Poisson curvature grows with the counts; the search expects one of order 1.
        scale = len(steps) + counts.sum()
    else:
        value, by_nu[steps], by_dispersion = negative_binomial_score(counts, log_mean, vector[-1])
        by_rest, scale = [by_dispersion], len(steps)
    adjoint = _feed_back(model, by_nu[::-1])[::-1]
    gradient = np.concatenate([design @ adjoint, _lagged(nu, lags) @ adjoint, by_rest])
    return -value / scale, -gradient / scale


def _forecast(series: PlaceSeries, rng: np.random.Generator, overdispersed: bool) -> Prediction:
    model = estimate(series, overdispersed)
    inputs, offset = _centred(series)
    fitted = _feed_back(model, model.intercept + model.on_counts @ _lagged(inputs, model.lags))

    memory = model.lags[-1]
    x, nu = (
        np.tile(np.pad(past, (memory, series.horizon))[series.length :, None], PATHS)
        for past in (inputs, fitted)
    )
    counts = np.empty((series.horizon, PATHS))
    for step, step_offset in enumerate(offset[series.length :]):
        now = memory + step
        back = now - model.lags
        nu[now] = model.intercept + model.on_counts @ x[back] + model.on_means @ nu[back]
        mean = np.exp(np.minimum(step_offset + nu[now], np.log(LARGEST_MEAN)))
        counts[step] = draw_counts(rng, mean, model.dispersion)
        x[now] = np.log1p(counts[step]) - step_offset
    return Prediction(draws=counts.T)
