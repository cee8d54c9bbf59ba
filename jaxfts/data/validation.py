"""Turn what a user passes into clean numbers and arrays, or say which entry is wrong."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

logger = logging.getLogger("jaxfts")

# Above this, float64 can no longer hold every whole number.
LARGEST_COUNT = 2.0**53
LARGEST_VALUE = 1e100  # of a real value, so that sums of squares are finite
# A table or a hub gives no more earlier releases than this: each is a copy of all the counts.
MOST_RELEASES = 30


@dataclass(frozen=True)
class Axes:
    """The shape and labels of the counts, with which an error can name a cell."""

    shape: tuple[int, ...]
    seasons: np.ndarray
    places: tuple[str, ...] | None

    def refuse(self, bad: np.ndarray, array: np.ndarray, argument: str, rule: str) -> None:
        """Raise for the first cell at which `bad` holds."""
        if not bad.any():
            return
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f"season {self.seasons[index[-2]]}, point {index[-1] + 1}"
        if self.places is not None:
            where = f"place {self.places[index[0]]!r}, {where}"
        others = f" ({bad.sum()} cells break this rule.)" if bad.sum() > 1 else ""
        raise ValueError(f"{argument}{list(index)} ({where}) is {array[index]}: {rule}.{others}")

    def spread(self, given: Any, argument: str) -> np.ndarray:
        """One number for each cell, from one for all, for each season or for each cell."""
        array = numbers(by_season(given, self.seasons), argument)
        by_place = self.places is not None and array.shape == self.shape[:2]
        if by_place and array.shape == self.shape[1:] and array.size > 1:
            raise ValueError(
                f"{argument} of shape {array.shape} could be places by seasons or seasons by "
                f"points. Pass {argument}[:, :, None] for the first, {argument}[None] otherwise."
            )
        shaped = array[..., None] if array.ndim == 1 or by_place else array
        try:
            return np.broadcast_to(shaped, self.shape).copy()
        except ValueError:
            shapes = dict.fromkeys([self.shape[-2:-1], self.shape[:-1], self.shape])
            raise ValueError(
                f"{argument} has shape {array.shape}. Give one number, or one for each season or "
                f"cell: shape {' or '.join(map(str, shapes))}."
            ) from None


def literal(text: str) -> str:
    """Text in quotes, such that Python and a shell both read it back."""
    return repr(text) if set(text) & set('"$!\\') else f'"{text}"'


def whole_number(name: str, value: Any, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def numbers(given: Any, argument: str) -> np.ndarray:
    """A float64 copy, with masked and pandas-missing entries as NaN."""
    try:
        array = np.asarray(given)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}")
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array)
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{argument} must be a rectangular array of numbers ({error}).") from None
    if np.ma.isMaskedArray(given):
        array[np.ma.getmaskarray(given)] = np.nan
    return array


def as_values(given: Any) -> np.ndarray:
    values = numbers(given, "values")
    if values.ndim not in (2, 3) or values.size == 0:
        raise ValueError(
            f"values has shape {values.shape}, but must be (seasons, points) or (places, seasons, "
            "points), and not empty. Reshape a single series, or give it to read_counts with dates."
        )
    return values


def check_kind(integer: Any, **of_counts: Any) -> None:
    """Refuse, beside real values, any of these options that only counts can have."""
    if not isinstance(integer, bool):
        raise TypeError(f"integer must be True or False, not {integer!r}.")
    for name, value in of_counts.items():
        if not integer and value is not None and value is not False:
            raise ValueError(
                f"`{name}=` is for counts, and `integer=False` takes values as they are. Work out "
                "the rates or differences first, or leave one of the two out."
            )


def check_values(array: np.ndarray, axes: Axes, argument: str, integer: bool) -> None:
    if integer:
        check_counts(array, axes, argument, "; for real values, add `integer=False`")
    else:
        rule = f"a value must be finite and below {LARGEST_VALUE:g}; use NaN if it is unknown"
        axes.refuse(np.abs(array) > LARGEST_VALUE, array, argument, rule)


def check_counts(array: np.ndarray, axes: Axes, argument: str, cure: str = "") -> None:
    rule = "a count can't be negative; use NaN if it is unknown"
    axes.refuse(array < 0, array, argument, rule + cure)
    axes.refuse(array > LARGEST_COUNT, array, argument, "a count must be finite and below 2**53")
    axes.refuse(array % 1 > 0, array, argument, "a count must be a whole number" + cure)


def as_seasons(given: Any, count: int) -> np.ndarray:
    if given is None:
        return np.arange(1, count + 1)
    labels = np.array(np.asarray(given).tolist())
    if labels.shape != (count,):
        raise ValueError(f"seasons has shape {labels.shape}, but values has {count} seasons.")
    if labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    if labels.dtype.kind == "U":
        _refuse_repeats(labels.tolist(), "seasons")
        return labels
    if labels.dtype.kind != "i":
        raise TypeError("seasons must be whole numbers or strings, such as 1990 or '1990/1991'.")
    steps = np.diff(labels)
    uneven = (steps <= 0) | (steps != steps.min(initial=np.iinfo(np.int64).max))
    if uneven.any():
        at = uneven.argmax()
        raise ValueError(
            f"seasons must rise in equal steps, but {labels[at + 1]} follows {labels[at]}. "
            "Sort them, and give a season without data a row of NaN."
        )
    return labels


def as_places(given: Any, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if len(shape) == 2:
        if given is not None:
            raise ValueError(
                "places needs values of shape (places, seasons, points); use name= for one series."
            )
        return None
    return as_names(range(1, shape[0] + 1) if given is None else given, shape[0], "places")


def as_points(given: Any, count: int) -> np.ndarray:
    if given is None:
        return np.arange(1.0, count + 1)
    points = numbers(given, "points")
    if points.ndim not in (1, 2) or len(points) != count or points.size == 0:
        raise ValueError(
            f"points has shape {points.shape}, but values needs ({count},) or ({count}, D)."
        )
    rows = points.reshape(count, -1)
    if not np.isfinite(rows).all():
        at = np.argwhere(~np.isfinite(rows))[0, 0]
        raise ValueError(f"points[{at}] is {points[at]}: points must be finite.")
    if rows.shape[1] > 1:
        _refuse_repeats([tuple(row) for row in rows.tolist()], "points")
        return points
    points = rows[:, 0]
    if (np.diff(points) <= 0).any():
        at = (np.diff(points) <= 0).argmax() + 1
        raise ValueError(f"points must increase, but points[{at}] is {points[at]}.")
    return points


def as_dates(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        if np.asarray(given).dtype.kind in "biuf":
            raise TypeError("got numbers")
        dates = np.array(given, dtype="M8[D]")
    except (TypeError, ValueError) as error:
        raise TypeError(f"dates must be dates, such as '2024-01-06' ({error}).") from None
    if dates.shape != shape:
        raise ValueError(f"dates has shape {dates.shape}, but must be seasons by points, {shape}.")
    absent = np.isnat(dates)
    if absent[:, 0].any():
        raise ValueError(
            f"dates[{absent[:, 0].argmax()}, 0] is NaT, but every season needs its first date: "
            "NaT marks a point that the calendar lacks, not one that was unobserved."
        )
    backwards = np.diff(dates[~absent]).astype(int) <= 0
    if backwards.any():
        index = np.argwhere(~absent)[backwards.argmax() + 1].tolist()
        raise ValueError(f"dates must increase, but dates{index} is {dates[tuple(index)]}.")
    return dates


def as_exposure(given: Any, values: np.ndarray, exists: np.ndarray, axes: Axes) -> np.ndarray:
    exposure = axes.spread(given, "exposure")
    bad = (exposure <= 0) | np.isinf(exposure)
    axes.refuse(bad, exposure, "exposure", "it must be positive and finite")
    unknown = np.isnan(exposure)
    axes.refuse(unknown & ~np.isnan(values), exposure, "exposure", "an observed count needs one")
    if not unknown.any():
        return exposure
    filled = carry_forward(exposure)
    axes.refuse(np.isnan(filled), exposure, "exposure", "there is no other to carry to this cell")
    if carried := int((unknown & exists).sum()):
        logger.warning("Exposure was carried over to %d unobserved cells that had none.", carried)
    return filled


def carry_forward(cells: np.ndarray) -> np.ndarray:
    """Fill each NaN with its place's last known value, or at the start with the first."""
    series = pd.DataFrame(cells.reshape(-1, cells.shape[-2] * cells.shape[-1]).T)
    return series.ffill().bfill().to_numpy().T.reshape(cells.shape).copy()


def as_trials(given: Any, values: np.ndarray, axes: Axes) -> np.ndarray:
    trials = axes.spread(given, "trials")
    check_counts(trials, axes, "trials")
    lacking = ~(trials > 0) & ~np.isnan(values)
    axes.refuse(lacking, trials, "trials", "an observed count needs a trial; or set it to NaN")
    axes.refuse(values > trials, values, "values", "a count can't exceed its trials")
    return trials


def as_releases(given: Any, exists: np.ndarray, axes: Axes, integer: bool) -> np.ndarray | None:
    if given is None:
        return None
    releases = numbers(given, "releases")
    if releases.shape[:1] == (0,):
        return None
    if releases.shape[1:] != axes.shape:
        raise ValueError(
            f"releases has shape {releases.shape}, but needs the counts' shape, {axes.shape}, "
            "after a first axis of releases. Use NaN where a release had no count."
        )
    for index, release in enumerate(releases):
        argument = f"releases[{index}]"
        check_values(release, axes, argument, integer)
        axes.refuse(~np.isnan(release) & ~exists, release, argument, "its date is NaT, so use NaN")
    return releases


def as_predictors(
    given: Any, names: Sequence[str] | None, axes: Axes
) -> tuple[np.ndarray, tuple[str, ...]]:
    array, own_names = _predictor_array(given, axes)
    leading = axes.shape[:-1]
    if array.ndim == 1:
        array = array[:, None]
    if array.shape[:-1] not in (leading, leading[-1:]) or array.size == 0:
        raise ValueError(
            f"predictors has shape {array.shape}, but needs a row for each of the {leading[-1]} "
            "seasons, the one to forecast included: ([places,] seasons, predictors)."
        )
    count = array.shape[-1]
    default = own_names or [f"x{j + 1}" for j in range(count)]
    names = as_names(default if names is None else names, count, "predictor_names")
    array = np.broadcast_to(array, (*leading, count)).copy()
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0])
        place = "" if axes.places is None else f" of place {axes.places[index[0]]!r}"
        raise ValueError(
            f"Predictor {names[index[-1]]!r} is {array[index]} in season "
            f"{axes.seasons[index[-2]]}{place}. Every season needs a finite value, the one to "
            "forecast included: supply it, or drop the predictor."
        )
    return array, names


def _predictor_array(given: Any, axes: Axes) -> tuple[np.ndarray, list[Any]]:
    if isinstance(given, pd.Series):
        given = given.to_frame("x1" if given.name is None else given.name)
    if isinstance(given, pd.DataFrame):
        return numbers(by_season(given, axes.seasons), "predictors"), list(given.columns)
    if not isinstance(given, Mapping):
        return numbers(given, "predictors"), []
    leading = axes.shape[:-1]
    array = np.empty((*leading, len(given)))
    for j, (name, entry) in enumerate(given.items()):
        column = numbers(by_season(entry, axes.seasons), f"predictor {name!r}")
        if column.shape not in (leading, leading[-1:]):
            raise ValueError(
                f"Predictor {name!r} has shape {column.shape}, but needs a value for each of the "
                f"{leading[-1]} seasons, the one to forecast included."
            )
        array[..., j] = column
    return array, list(given)


def by_season(given: Any, seasons: Any) -> Any:
    """Align a pandas object whose index holds season labels; others go by position."""
    if not isinstance(given, pd.Series | pd.DataFrame) or not given.index.is_unique:
        return given
    unlabelled = given.index.equals(pd.RangeIndex(len(given)))
    return given if unlabelled or not given.index.isin(seasons).any() else given.reindex(seasons)


def as_names(given: Any, count: int, argument: str) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(str(name) for name in given)
    if len(names) != count:
        raise ValueError(f"{argument} has {len(names)} names, but {count} are needed.")
    _refuse_repeats(names, argument)
    return names


def _refuse_repeats(items: Sequence[Any], argument: str) -> None:
    seen = set()
    for item in items:
        if item in seen:
            raise ValueError(f"{argument} has {item!r} twice; each must be different.")
        seen.add(item)
