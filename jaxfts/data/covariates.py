"""Covariates, the predictors that vary within a season: from what a user passes to one array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.data.validation import Axes, as_names, by_season, numbers


def as_covariates(
    given: Any,
    names: Sequence[str] | None,
    values: np.ndarray,
    dates: np.ndarray | None,
    axes: Axes,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """An array of the counts' shape with a last axis of covariates, and their names."""
    if (named := by_name(given, dates)) is None:
        aligned = by_season(given, axes.seasons) if isinstance(given, pd.DataFrame) else given
        columns = _columns(numbers(aligned, "covariates"), axes.shape)
        default = [f"w{j + 1}" for j in range(len(columns))]
    else:
        columns, default = list(named.values()), list(named)
    if not columns:
        raise ValueError("covariates is empty: give at least one, or None.")
    names = as_names(default if names is None else names, len(columns), "covariate_names")
    cells = [_spread(column, name, axes) for name, column in zip(names, columns, strict=True)]
    for name, each in zip(names, cells, strict=True):
        argument = f"Covariate {name!r} at "
        axes.refuse(np.isinf(each), each, argument, "it must be finite, or NaN if it is unknown")
        if (lacking := np.isnan(each) & ~np.isnan(values)).any():
            when = "" if dates is None else f" on {dates[tuple(np.argwhere(lacking)[0][-2:])]}"
            rule = f"the count{when} needs a value; supply it, or set that count to NaN"
            axes.refuse(lacking, each, argument, rule)
    return np.stack(cells, axis=-1), names


def keeps_names(given: Any, shape: tuple[int, ...], count: int) -> bool:
    """Whether it can go by the names of the `count` covariates that it replaces."""
    if given is None or isinstance(given, Mapping) or _dated(given) is not None:
        return False
    return len(_columns(numbers(given, "covariates"), shape)) == count


def by_name(given: Any, dates: np.ndarray | None) -> dict[str, Any] | None:
    """The entries of a dict or a table, those with dates laid over `dates`. None for an array."""
    if isinstance(given, Mapping):
        return {str(name): _on_dates(entry, name, dates) for name, entry in given.items()}
    if (table := _dated(given)) is None:
        return None
    if isinstance(table, pd.Series):
        table = table.to_frame("w1" if table.name is None else table.name)
    if not table.columns.is_unique:
        raise ValueError("covariates has two columns of one name; each must be different.")
    return by_name(dict(table.items()), dates)


def _dated(given: Any) -> pd.Series | pd.DataFrame | None:
    """A pandas object indexed by its dates, if it has any."""
    if isinstance(given, pd.DataFrame) and "date" in given.columns:
        try:
            return given.drop(columns="date").set_axis(
                pd.to_datetime(given["date"].astype(str), format="ISO8601")
            )
        except ValueError:
            raise ValueError("The 'date' of covariates must be such as 2024-01-06.") from None
    is_pandas = isinstance(given, pd.Series | pd.DataFrame)
    return given if is_pandas and isinstance(given.index, pd.DatetimeIndex) else None


def _on_dates(entry: Any, name: Any, dates: np.ndarray | None) -> Any:
    if not (isinstance(entry, pd.Series) and isinstance(entry.index, pd.DatetimeIndex)):
        return entry
    if dates is None:
        raise ValueError(f"Covariate {name!r} has dates, but the counts have none: give an array.")
    dated = entry.index.notna()
    days = pd.Index(entry.index[dated].tz_localize(None).to_numpy().astype("M8[D]").astype(int))
    if not days.is_unique:
        twice = np.datetime64(int(days[days.duplicated()][0]), "D")
        raise ValueError(
            f"Covariate {name!r} has two rows for {twice}. Keep one a date; values that differ "
            "between places go in an array."
        )
    known = pd.Series(numbers(entry[dated], f"Covariate {name!r}"), days)
    return known.reindex(dates.astype(int).ravel()).to_numpy().reshape(dates.shape)


def _shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Of one covariate: for each cell, the same in all places, or also in all seasons."""
    return [shape[start:] for start in range(len(shape))]


def _columns(array: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    if array.shape in _shapes(shape):
        return [array]
    if array.shape[:-1] in _shapes(shape):
        return list(np.moveaxis(array, -1, 0))
    raise ValueError(
        f"covariates has shape {array.shape}, but needs the counts' shape, {shape}, with a last "
        "axis if there are several. What has one value a season goes in predictors=."
    )


def _spread(column: Any, name: str, axes: Axes) -> np.ndarray:
    aligned = by_season(column, axes.seasons) if isinstance(column, pd.DataFrame) else column
    array = numbers(aligned, f"Covariate {name!r}")
    if array.shape not in _shapes(axes.shape):
        raise ValueError(
            f"Covariate {name!r} has shape {array.shape}, but needs a value for each cell: shape "
            f"{' or '.join(map(str, _shapes(axes.shape)))}. What has one value a season goes in "
            "predictors=."
        )
    return np.broadcast_to(array, axes.shape)
