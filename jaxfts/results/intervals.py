"""Quantiles and intervals of predictive draws, which are (chain, draw, ...)."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.results import arviz_compat


def quantiles(draws: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """Quantiles that are themselves draws, so that those of counts are whole."""
    pooled = draws.reshape(-1, *draws.shape[2:])
    return np.quantile(pooled, np.asarray(levels, dtype=float), axis=0, method="inverted_cdf")


def interval(draws: np.ndarray, level: float, kind: str) -> tuple[np.ndarray, np.ndarray]:
    check_level(level)
    if kind == "shortest":
        return arviz_compat.hdi(draws, level)
    if kind == "equal_tailed":
        # Rounded, as (1 - 0.95) / 2 is a hair above 0.025 and would pick the next draw.
        lower, upper = quantiles(draws, np.round([(1 - level) / 2, (1 + level) / 2], 12))
        return lower, upper
    raise ValueError(f"interval must be 'equal_tailed' or 'shortest', not {kind!r}")


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
