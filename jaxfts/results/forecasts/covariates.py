"""The covariates' values in the cells to forecast: the data's own, or those given since."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.data.covariates import by_name
from jaxfts.data.curves import Curves
from jaxfts.data.validation import numbers
from jaxfts.model.inputs.seasons import Season

_CURES = (
    "A forecast runs to the season's end, and needs every covariate that far: add rows to the data "
    "with its expected or usual values and no counts (in Python, pass covariates= to "
    "forecast()), or fit without it"
)


def with_covariates(seasons: list[Season], data: Curves, given: Any) -> list[Season]:
    """What is given replaces the data's values in the cells to forecast, unless it is NaN."""
    if data.covariates is None:
        if given is not None:
            raise ValueError("covariates= is not needed: the fit has none")
        return seasons
    ahead = np.stack([season.ahead for season in seasons], axis=1)
    cells = np.stack([season.covariates for season in seasons], axis=1)
    if given is not None:
        new = _given(given, seasons, data, ahead)
        cells = np.where(ahead[..., None] & ~np.isnan(new), new, cells)
    if (lacking := ahead[..., None] & ~np.isfinite(cells)).any():
        row, point, place, column = np.argwhere(np.moveaxis(lacking, 0, 2))[0]
        season = seasons[row]
        when = f"point {point + 1} of {season.label}" if data.dates is None else season.dates[point]
        owner = data.places[place] if data.places else data.name
        where = f" in {owner!r}" if owner else ""
        name = data.covariate_names[column]
        raise ValueError(f"covariate {name!r} has no finite value for {when}{where}. {_CURES}")
    return [replace(season, covariates=cells[:, i]) for i, season in enumerate(seasons)]


def _given(given: Any, seasons: list[Season], data: Curves, ahead: np.ndarray) -> np.ndarray:
    """(places, seasons, points, covariates), NaN where nothing is given."""
    names = data.covariate_names
    dates = None if data.dates is None else np.stack([season.dates for season in seasons])
    if isinstance(given, pd.Series) and len(names) == 1 and given.name is None:
        given = given.rename(names[0])
    named = by_name(given, dates)
    if named is None and isinstance(given, pd.DataFrame) and set(map(str, given)) & set(names):
        named = {str(name): column for name, column in given.items()}
    if named is None:
        array = numbers(given, "covariates")
        if array.shape[-1:] != (len(names),) and len(names) > 1:
            raise ValueError(
                f"covariates has shape {array.shape}, but needs a last axis for "
                f"{', '.join(names)}; or give a dict by name"
            )
        named = {name: array[..., j] if len(names) > 1 else array for j, name in enumerate(names)}
    unknown = [name for name in named if name not in names]
    if unknown and (isinstance(given, Mapping) or len(unknown) == len(named)):
        raise ValueError(f"the fit has no covariate {unknown[0]!r}: it has {', '.join(names)}")
    new = sum(season.is_new for season in seasons) or 1
    columns = [_cells(named.get(name, np.nan), name, ahead, new) for name in names]
    return np.stack(columns, axis=-1)


def _cells(given: Any, name: str, ahead: np.ndarray, new: int) -> np.ndarray:
    """One covariate as (places, seasons, points), from any shape that has a single reading."""
    array = numbers(given, f"covariate {name!r}")
    if array.ndim == 0:
        return np.full(ahead.shape, array)
    places, seasons, points = ahead.shape
    times = ahead.any(axis=0)
    # A layout is a shape, and for each cell the entry that it takes, or -1 for none.
    layouts: list[tuple[tuple[int, ...], np.ndarray]] = [
        ((int(times.sum()),), np.where(times, times.cumsum().reshape(times.shape) - 1, -1))
    ]
    for rows in (new, seasons):
        row = np.arange(rows - seasons, rows)[:, None]
        layouts += [((rows,), row), ((rows, points), row * points + np.arange(points))]
    readings = [
        np.where(ahead & (entry >= 0), array.reshape(-1, np.prod(shape))[:, entry.clip(0)], np.nan)
        for shape, entry in layouts
        if array.shape in (shape, (*shape, 1), (places, *shape), (places, *shape, 1))
    ]
    if not readings:
        raise ValueError(
            f"covariate {name!r} has shape {array.shape}. Give one number, one for each of the "
            f"{times.sum()} points to forecast, or shape {(new, points)} with a row for each "
            "season; places may lead"
        )
    if not all(np.array_equal(each, readings[0], equal_nan=True) for each in readings):
        raise ValueError(
            f"covariate {name!r} of shape {array.shape} can be read in two ways: give it as "
            f"places by seasons by points, {ahead.shape}"
        )
    return readings[0]
