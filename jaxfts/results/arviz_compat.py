"""The one place that knows how ArviZ 0.x and 1.x differ. ArviZ is slow to import, so on first use.

Arrays here are (chain, draw, ...), and each statistic has the shape of the trailing axes.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

# ArviZ splits each chain in two, and needs two draws in each half.
MIN_DRAWS = 4
_NOTICE = r"\s*ArviZ is undergoing"


@cache
def arviz() -> ModuleType:
    """Import ArviZ, without 0.23's notice of 1.0: this package works with both."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NOTICE, FutureWarning)
        import arviz
    return arviz


def is_legacy() -> bool:
    """Whether ArviZ is 0.x, which has its own container where 1.x has `xarray.DataTree`."""
    return arviz().__version__.startswith("0.")


def to_inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """Gather data sets, by group name, in the container of the ArviZ that is installed."""
    if is_legacy():
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def ess(draws: np.ndarray) -> np.ndarray:
    """Bulk effective sample size; NaN with too few draws to tell."""
    if draws.shape[1] < MIN_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    return _statistic(arviz().ess, draws, method="bulk")


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat; NaN with too few draws to tell.

    ArviZ refuses a single chain, so that one is passed as its two halves.
    """
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    if draws.shape[1] < MIN_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    return _statistic(arviz().rhat, draws)


def hdi(draws: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of the shortest interval that holds `level` of the draws."""
    keyword = "hdi_prob" if is_legacy() else "prob"
    ends = arviz().hdi(_as_dataset(draws), **{keyword: level})["x"].transpose(..., "cell")
    lower, upper = ends.values.reshape(2, *draws.shape[2:])
    return lower, upper


def _statistic(function: Callable[..., Any], draws: np.ndarray, **options: str) -> np.ndarray:
    # A quantity that never moves gives 0 / 0: NaN is the answer, and the caller reports it.
    with np.errstate(divide="ignore", invalid="ignore"):
        return function(_as_dataset(draws), **options)["x"].values.reshape(draws.shape[2:])


def _as_dataset(draws: np.ndarray) -> xr.Dataset:
    cells = np.asarray(draws, dtype=float).reshape(*draws.shape[:2], -1)
    return xr.Dataset({"x": (("chain", "draw", "cell"), cells)})
