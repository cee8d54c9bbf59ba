"""Scores of forecasts, cell by cell, and the bootstrap of their ratios.

A missing truth gives NaN, never a hit or a miss.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.results.forecasts.hub import QUANTILE_LEVELS

_RESAMPLES = 2000


def absolute_error(truth: ArrayLike, point: ArrayLike) -> np.ndarray:
    return np.abs(np.asarray(truth, dtype=float) - np.asarray(point, dtype=float))


def coverage(truth: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """1 where the interval holds the truth, its ends included, and 0 where it does not."""
    truth, lower, upper = (np.asarray(each, dtype=float) for each in (truth, lower, upper))
    unknown = np.isnan(truth) | np.isnan(lower) | np.isnan(upper)
    return np.where(unknown, np.nan, (lower <= truth) & (truth <= upper))


def width(lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    return np.asarray(upper, dtype=float) - np.asarray(lower, dtype=float)


def weighted_interval_score(
    truth: ArrayLike, quantiles: ArrayLike, *, log: bool = False
) -> np.ndarray:
    """The WIS of quantiles whose first axis runs over `QUANTILE_LEVELS`.

    For a median and central intervals it equals twice the mean pinball loss. ``log`` scores
    log(1 + count), and reads a negative quantile as a count of zero.
    """
    truth, quantiles = np.asarray(truth, dtype=float), np.asarray(quantiles, dtype=float)
    if quantiles.shape != (len(QUANTILE_LEVELS), *truth.shape):
        raise ValueError(
            f"quantiles must have shape {(len(QUANTILE_LEVELS), *truth.shape)}, one row for each "
            f"of QUANTILE_LEVELS, not {quantiles.shape}."
        )
    return wis_at_levels(truth, quantiles, np.array(QUANTILE_LEVELS), log=log)


def wis_at_levels(
    truth: np.ndarray, quantiles: np.ndarray, levels: np.ndarray, *, log: bool
) -> np.ndarray:
    """The `weighted_interval_score` of quantiles at any levels, such as a hub's own."""
    if log:
        truth, quantiles = np.log1p(truth), np.log1p(np.maximum(quantiles, 0))
    error = truth[..., None] - np.moveaxis(quantiles, 0, -1)
    return 2 * np.mean(error * (levels - (error < 0)), axis=-1)


def resamples(units: int, *, block: int = 1, seed: int = 0) -> np.ndarray:
    """The indices, (resample, unit), of a circular bootstrap of blocks of consecutive units."""
    size = _RESAMPLES, math.ceil(units / block), 1
    starts = np.random.default_rng(seed).integers(units, size=size)
    return (starts + np.arange(block)).reshape(_RESAMPLES, -1)[:, :units] % units


def ratio_with_interval(
    top: np.ndarray, bottom: np.ndarray, picks: np.ndarray
) -> tuple[float, float, float]:
    """The ratio of two sums over units, and its 95% interval over the `resamples` in `picks`."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect reference has a score of zero
        resampled = top[picks].sum(axis=1) / bottom[picks].sum(axis=1)
        lower, upper = np.quantile(resampled, [0.025, 0.975]) if len(top) > 1 else (np.nan,) * 2
        return top.sum() / bottom.sum(), lower, upper
