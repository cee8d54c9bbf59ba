"""The arguments of `Curves` as an xarray data set, which netCDF stores exactly, and back."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from jaxfts.data.calendars import NO_DATE, Calendar

_ARRAYS = ("values", "exposure", "trials", "predictors", "covariates", "releases")
_LABELS = {"place": "places", "predictor": "predictor_names", "covariate": "covariate_names"}


def to_dataset(arguments: dict[str, Any]) -> xr.Dataset:
    cells = ("place", "season", "point")[-arguments["values"].ndim :]
    dims = {
        "predictors": (*cells[:-1], "predictor"),
        "covariates": (*cells, "covariate"),
        "releases": ("release", *cells),
    }
    variables: dict[str, Any] = {
        key: (dims.get(key, cells), arguments[key]) for key in _ARRAYS if arguments[key] is not None
    }
    points, dates, calendar = arguments["points"], arguments["dates"], arguments["_calendar"]
    variables["location"] = (("point", "dimension")[: points.ndim], points)
    if dates is not None:
        # Plain numbers, since xarray's own encoding of dates can't hold every century.
        days = np.where(np.isnat(dates), np.nan, dates.astype(int))
        variables["days_since_1970"] = (cells[-2:], days)
    coords = {
        "season": arguments["seasons"],
        "point": points if points.ndim == 1 else np.arange(len(points)),
        **{dim: list(arguments[key]) for dim, key in _LABELS.items() if arguments[key]},
    }
    about = {"name": arguments["name"], "calendar": calendar and asdict(calendar)}
    about |= {} if arguments["integer"] else {"integer": False}
    return xr.Dataset(variables, coords, {"curves": json.dumps(about)})


def from_dataset(dataset: xr.Dataset) -> dict[str, Any]:
    if "curves" not in dataset.attrs or not {"values", "location"} <= set(dataset.variables):
        raise ValueError("This data set was not written by Curves.to_dataset.")
    about = json.loads(dataset.attrs["curves"])
    arrays: dict[Any, Any] = {key: item.values for key, item in dataset.variables.items()}
    dates = None
    if (days := arrays.get("days_since_1970")) is not None:
        whole_days = np.nan_to_num(days).astype(int).astype("M8[D]")
        dates = np.where(np.isnan(days), NO_DATE, whole_days)
    return {
        **{key: arrays.get(key) for key in _ARRAYS},
        **{key: arrays.get(dim) for dim, key in _LABELS.items()},
        "points": arrays["location"],
        "seasons": arrays["season"],
        "dates": dates,
        "name": about["name"],
        "integer": about.get("integer", True),
        "_calendar": about["calendar"] and Calendar(**about["calendar"]),
    }
