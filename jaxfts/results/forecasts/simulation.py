"""Simulate a forecast from the posterior: the autoregression forward, then the counts.

Arrays here are (chain, draw, place, ...), with one place if the data has none.
"""

import numpy as np
import xarray as xr

from jaxfts.data.totals import total_places
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.simulation import Path
from jaxfts.results import intervals
from jaxfts.results.forecasts.draws import ForecastDraws
from jaxfts.results.posterior import Posterior

# A mean above this quantile of the draws, and above one case, is the work of a few extreme draws.
EXTREME_QUANTILE = 0.975


def simulate_forecast(
    posterior: Posterior, seasons: list[Season], seed: int | None
) -> ForecastDraws:
    data = posterior.data
    rng = posterior.generator(seed)
    path, parts = posterior.path(rng), []
    for season in seasons:
        path.enter(season)
        parts.append(_predict(posterior, season, path, rng))
        if path.needs_counts and season is not seasons[-1]:
            path.record(parts[-1]["draws"].values)
    cells = xr.concat(parts, "time") if len(parts) > 1 else parts[0]
    first = int(cells["ahead"].values.any(axis=0).argmax())
    cells = cells.assign_coords(
        time=np.arange(cells.sizes["time"]) - first + 1,
        chain=posterior.draws["chain"].values,
        draw=posterior.draws["draw"].values,
    )
    cells = cells.assign_coords(place=list(data.places)) if data.places else cells.isel(place=0)
    names = data.places if data.places and data.integer else ()
    totals = tuple(names[at] for at in total_places(names, data.values)) if names else ()
    return ForecastDraws(cells, data.name, _date_before(posterior, cells), totals, data.integer)


def _predict(
    posterior: Posterior, season: Season, path: Path, rng: np.random.Generator
) -> xr.Dataset:
    """One whole season: each reported cell keeps its count, and the rest are drawn."""
    exists, curve = season.exists, path.curve()
    values = season.values[:, exists]
    observed = ~np.isnan(values)
    # Drawing is the main cost, so it skips the leading points that every place has reported.
    first = observed.all(axis=0).argmin()
    counts = path.counts(season, np.flatnonzero(exists)[first:])
    draws, mean = np.empty_like(curve), np.empty_like(values)
    linear = sum(path.noises().values(), curve)[..., first:]
    draws[..., first:] = counts.draw(linear, rng)
    capped = np.zeros_like(observed)
    if posterior.data.integer:
        mean[..., first:], capped[..., first:] = _mean(counts.mean(linear), draws[..., first:])
    else:
        mean[..., first:] = counts.mean(linear).mean(axis=(0, 1))
    for predicted in (draws, mean):
        np.copyto(predicted, values, where=observed)

    cells, drawn = ("place", "time"), ("chain", "draw", "place", "time")
    return xr.Dataset(
        {
            "draws": (drawn, draws),
            "log_mean": (drawn, path.counts(season, exists).log_mean(curve)),
            "mean": (cells, mean),
            "capped": (cells, capped & ~observed),
            "observed": (cells, observed),
            "ahead": (cells, season.ahead[:, exists]),
        },
        coords={
            "season": ("time", np.full(exists.sum(), season.label)),
            "point": ("time", posterior.point_labels[exists]),
            "date": ("time", season.dates[exists].astype("M8[s]")),
        },
    )


def _mean(expected: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the expected counts, and where they were first capped at `EXTREME_QUANTILE`.

    Under t innovations the true mean is infinite, so that of the draws can be of any size.
    """
    mean = expected.mean(axis=(0, 1))
    capped = ~(mean <= 1) & ((draws >= mean).mean(axis=(0, 1)) <= 1 - EXTREME_QUANTILE)
    if capped.any():
        extreme = expected[..., capped]
        ceiling = intervals.quantiles(extreme, EXTREME_QUANTILE)
        mean[capped] = np.minimum(extreme, ceiling).mean(axis=(0, 1))
    return mean, capped


def _date_before(posterior: Posterior, cells: xr.Dataset) -> np.datetime64:
    """The data's last date before the forecast's first season."""
    dates = np.zeros(0, "M8[D]") if posterior.data.dates is None else posterior.data.dates.ravel()
    earlier = dates[dates < cells["date"].values[0]]
    return earlier.max() if earlier.size else np.datetime64("NaT", "D")
