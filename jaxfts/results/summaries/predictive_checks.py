"""Posterior predictive checks: statistics of the data beside those of replicates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.model.inputs.seasons import by_place
from jaxfts.results import intervals
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import cells

# Of one place's counts, (seasons, points) with NaN where the data has none.
Statistic = Callable[[np.ndarray], float]


def _roughness(values: np.ndarray) -> float:
    """The mean change from one point to the next."""
    change = np.abs(np.diff(values))
    return float(np.nansum(change) / max(np.isfinite(change).sum(), 1))


STATISTICS: dict[str, Statistic] = {
    "mean": np.nanmean,
    "standard deviation": np.nanstd,
    "maximum": np.nanmax,
    "share of zeros": lambda counts: np.sum(counts == 0) / np.isfinite(counts).sum(),
    # Too little noise in the model shows as a small p, and noise with memory as a large one.
    "roughness": lambda counts: _roughness(np.log1p(counts)),
}
REAL_STATISTICS: dict[str, Statistic] = {
    "mean": np.nanmean,
    "standard deviation": np.nanstd,
    "maximum": np.nanmax,
    "minimum": np.nanmin,
    "roughness": _roughness,
}


def replicate_statistics(
    posterior: Posterior, statistics: Mapping[str, Statistic] | None, thin: int, seed: int | None
) -> xr.Dataset:
    """Each statistic of each place: `observed`, and `replicated` by (chain, draw)."""
    if statistics is None:
        statistics = STATISTICS if posterior.data.integer else REAL_STATISTICS
    if not (
        isinstance(statistics, Mapping) and statistics and all(map(callable, statistics.values()))
    ):
        raise TypeError("statistics must map names to functions, such as {'peak': np.nanmax}")
    draws = cells.draw_counts(posterior, observed=True, thin=thin, seed=seed).values
    counts = by_place(posterior.data.values)
    seen = ~np.isnan(counts)
    blocks = np.split(draws, np.cumsum(seen.sum(axis=(1, 2)))[:-1], axis=-1)
    reporting = np.flatnonzero(seen.any(axis=(1, 2))).tolist()

    def measure(flat: np.ndarray, place: int) -> np.ndarray:
        grid = np.full(seen.shape[1:], np.nan)
        grid[seen[place]] = flat
        grid.flags.writeable = False
        return np.array([_number(name, statistic(grid)) for name, statistic in statistics.items()])

    observed = [measure(counts[place][seen[place]], place) for place in reporting]
    replicated = [np.apply_along_axis(measure, -1, blocks[place], place) for place in reporting]
    result = xr.Dataset(
        {
            "observed": (("place", "statistic"), np.array(observed)),
            "replicated": (("chain", "draw", "place", "statistic"), np.stack(replicated, axis=2)),
        },
        {"statistic": list(statistics)},
    )
    if posterior.data.places is None:
        return result.isel(place=0)
    return result.assign_coords(place=np.array(posterior.data.places)[reporting])


def tabulate(result: xr.Dataset, level: float) -> pd.DataFrame:
    """`p_value` is the chance that a replicate exceeds the data, with ties counted half."""
    observed, replicated = result["observed"], result["replicated"].values
    lower, upper = intervals.interval(replicated, level, "equal_tailed")
    columns = {
        "observed": observed.values,
        "median": intervals.quantiles(replicated, 0.5),
        "lower": lower,
        "upper": upper,
        "p_value": (1 + np.sign(replicated - observed.values).mean(axis=(0, 1))) / 2,
    }
    flat = {name: column.ravel() for name, column in columns.items()}
    return pd.DataFrame(flat, observed.to_series().index)


def _number(name: str, value: Any) -> float:
    if np.ndim(value) or not np.isfinite(value):
        raise ValueError(
            f"the statistic {name!r} must return one finite number; missing cells are NaN, so use "
            "functions such as np.nanmean"
        )
    return float(value)
