"""A posterior of curves, reduced to its mean, pointwise intervals and simultaneous bands."""

import numpy as np
import xarray as xr

from jaxfts.results import intervals


def summarise(draws: xr.DataArray, along: str, level: float, interval: str) -> xr.Dataset:
    """Summarise (chain, draw, ...), where each curve runs `along` one dimension."""
    values, template = draws.values, draws.isel(chain=0, draw=0, drop=True)
    lower, upper = intervals.interval(values, level, interval)
    band_lower, band_upper = simultaneous_band(values, draws.dims.index(along), level)
    parts = {
        "mean": values.mean(axis=(0, 1)),
        "lower": lower,
        "upper": upper,
        "band_lower": band_lower,
        "band_upper": band_upper,
    }
    variables = {name: (template.dims, part) for name, part in parts.items()}
    return xr.Dataset(variables, template.coords, {"level": level})


def simultaneous_band(draws: np.ndarray, axis: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean ± c standard deviations, with the least c that holds `level` of whole curves."""
    mean, spread = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    # A point that never moves, as on a known basis, is inside any band.
    moves = np.ptp(draws, axis=(0, 1)) > 0
    distance = np.abs(draws - mean) / np.where(moves, spread, np.inf)
    reach = spread * intervals.quantiles(distance.max(axis=axis, keepdims=True), level)
    return mean - reach, mean + reach
