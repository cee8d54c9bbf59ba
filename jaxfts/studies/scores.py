"""Scores of forecasts, cell by cell. A missing truth gives NaN, never a hit or a miss."""

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.results.forecasts.hub import QUANTILE_LEVELS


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
    if log:
        truth, quantiles = np.log1p(truth), np.log1p(np.maximum(quantiles, 0))
    error = truth[..., None] - np.moveaxis(quantiles, 0, -1)
    return 2 * np.mean(error * (np.array(QUANTILE_LEVELS) - (error < 0)), axis=-1)
