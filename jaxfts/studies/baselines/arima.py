"""SARIMA and sqrt-SARIMA: statsforecast's stepwise AIC search, on rates or their square roots."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtri

from jaxfts.data.curves import Curves
from jaxfts.studies.baselines.series import PlaceSeries, by_place, require
from jaxfts.studies.method import Prediction

# Exact likelihoods take minutes a search at a period of 52, so every candidate is fitted by
# conditional sums of squares. The search rejects any root of modulus under 1.01, so at that period
# a seasonal moving average beyond ±0.6, the kind that seasonal differencing leaves: it is left out.
SEARCH: dict[str, Any] = {
    "ic": "aic",
    "method": "CSS",
    "approximation": False,
    "max_p": 5,
    "max_q": 2,
    "max_P": 2,
    "max_Q": 0,
    "allowdrift": False,
}
FEWEST_REPORTS = 10


def sarima(data: Curves, rng: np.random.Generator) -> Prediction:
    """A seasonal ARIMA model of count / exposure."""
    return by_place(data, partial(_forecast, root=False))


def sqrt_sarima(data: Curves, rng: np.random.Generator) -> Prediction:
    """A seasonal ARIMA model of √(count / exposure)."""
    return by_place(data, partial(_forecast, root=True))


def _forecast(series: PlaceSeries, root: bool) -> Prediction:
    """The median and quantiles of the Gaussian forecast, cut at zero and taken back to counts."""
    require(int(np.isfinite(series.counts).sum()), FEWEST_REPORTS, "reported counts")
    power = 2 if root else 1
    values = (series.filled() / series.exposure[: series.length]) ** (1 / power)
    # The optimiser's tolerances are absolute, and rates may be as small as 10⁻⁷.
    scale = values.mean() or 1.0
    mean, deviation = extrapolate(search(values / scale, series.period), series.horizon)

    def quantiles(levels: np.ndarray) -> np.ndarray:
        gaussian = mean + ndtri(levels)[:, None] * deviation
        return series.exposure[series.length :] * (scale * np.maximum(gaussian, 0)) ** power

    return Prediction(quantiles=quantiles)


def search(values: np.ndarray, period: int) -> dict[str, Any]:
    """The model of least AIC, as statsforecast describes it."""
    # It warns of each candidate that fails, which a search expects.
    with warnings.catch_warnings(action="ignore"):
        try:
            from statsforecast.models import AutoARIMA
        except ImportError as error:
            raise ImportError(
                'The SARIMA baselines need statsforecast: pip install "statsforecast>=2"'
            ) from error
        return AutoARIMA(season_length=period, **SEARCH).fit(values).model_


def extrapolate(fitted: dict[str, Any], horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The forecast's mean and standard deviation, by running the fitted recursion forward.

    statsforecast's own forecast ignores the data after a CSS fit, whose state it never filters.
    """
    parts, level = fitted["model"], fitted["coef"].get("intercept", 0.0)
    autoregressive = np.convolve(np.r_[1, -parts["phi"]], np.r_[1, -parts["delta"]])
    moving_average = np.r_[1, parts["theta"]]
    length = len(fitted["x"])
    shocks = np.convolve(np.r_[fitted["residuals"], np.zeros(horizon)], moving_average)
    # What drives the recursion: whatever reproduces the past, then the effect of its last shocks.
    past = np.convolve(fitted["x"] - level, autoregressive)[:length]
    path = lfilter([1.0], autoregressive, np.r_[past, shocks[length : length + horizon]])
    response = lfilter(moving_average, autoregressive, np.eye(1, horizon)[0])
    # Not its sigma2, which counts the steps that CSS conditions on as residuals of zero.
    residuals = fitted["residuals"][fitted["n_cond"] :]
    variance = np.sum(residuals**2) / max(len(residuals) - fitted["mask"].sum(), 1)
    return level + path[length:], np.sqrt(variance * np.cumsum(response**2))
