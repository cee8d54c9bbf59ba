"""A mixture of two forecasts of the same cells, made of whole paths from each."""

from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from jaxfts.results.forecasts.draws import ForecastDraws

_DRAWN = ["draws", "log_mean"]


def pooled(first: ForecastDraws, second: ForecastDraws, weight: float) -> ForecastDraws:
    """`weight` is the second's share. As many paths are kept as that allows, in one chain."""
    if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 < float(weight) < 1:
        raise ValueError(f"weight is the other forecast's share, between 0 and 1, not {weight!r}")
    ours, theirs = (each.cells for each in (first, second))
    if not _known(ours).identical(_known(theirs)):
        raise ValueError(
            "only forecasts of the same places and points can be pooled: fit both models to the "
            "same data, and forecast as many seasons"
        )
    shares = np.array([1 - weight, weight])
    sizes = np.array([each.sizes["chain"] * each.sizes["draw"] for each in (ours, theirs)])
    counts = np.maximum(np.round(shares * (sizes / shares).min()), 1).astype(int)
    paths = xr.concat(map(_spaced, (ours, theirs), counts), "draw", "all", coords="minimal")
    paths = paths.assign_coords(draw=np.arange(counts.sum())).expand_dims(chain=[0])
    mean = ours["mean"] + weight * (theirs["mean"] - ours["mean"])
    changes = dict(paths) | {"mean": mean, "capped": ours["capped"] | theirs["capped"]}
    cells = ours.drop_dims(["chain", "draw"]).assign(changes)
    return replace(first, cells=cells)


def _known(cells: xr.Dataset) -> xr.DataArray:
    """The reported counts, with the labels of every cell. An observed cell's mean is its count."""
    return cells["mean"].where(cells["observed"])


def _spaced(cells: xr.Dataset, count: int) -> xr.Dataset:
    """So many paths, evenly spread over all the chains."""
    sizes = cells.sizes["chain"], cells.sizes["draw"]
    chosen = np.linspace(0, np.prod(sizes), count, endpoint=False).astype(int)
    chain, draw = (xr.Variable("path", each) for each in np.unravel_index(chosen, sizes))
    paths = cells[_DRAWN].drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
    return paths.rename(path="draw")
