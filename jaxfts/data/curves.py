"""`Curves`: counts arranged as seasons by points, with all that is known about them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.data import storage, validation
from jaxfts.data.calendars import Calendar, first_year, next_dates, next_labels
from jaxfts.data.covariates import as_covariates, keeps_names

# Of each array that has places: how many axes come before the places, and after the seasons.
_AXES = {
    "values": (0, 1),
    "exposure": (0, 1),
    "trials": (0, 1),
    "predictors": (0, 1),
    "covariates": (0, 2),
    "releases": (1, 1),
}


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Curves:
    """Counts of shape (seasons, points) or (places, seasons, points); NaN is unobserved.

    Args:
        values: The counts, Z in the paper.
        exposure: E in the paper: one number, or one for each season, place and season, or cell.
            It may be NaN where the count is; the last known value is then carried forward.
        points: Where in the season each column lies, (m,) or (m, D). By default 1 to m.
        seasons: Labels, whole numbers in equal steps or strings. By default 1 to n.
        places: Names for the leading axis of three.
        predictors: One row a season: an array, a DataFrame, or a dict from names to columns.
        trials: For the binomial family, shaped as `exposure`. Only an unobserved cell's may be
            0 or NaN.
        dates: Seasons by points. NaT marks a point that the season lacks, such as week 53.
        name: A title for tables and plots.
        predictor_names: Names for the columns of an array of predictors.
        covariates: Predictors that vary within a season, ([places,] seasons, points[, covariates]);
            a dict from names to such arrays; or a table with dates. Each needs a value wherever
            there is a count. Those after the last count are what a forecast assumes.
        covariate_names: Names for the last axis of an array of covariates.
        releases: The counts as earlier releases gave them, oldest first, along a new first axis;
            NaN where a release had none.
        integer: False for real values of any sign, which the normal family fits as they are.
    """

    values: np.ndarray
    exposure: np.ndarray
    has_exposure: bool
    trials: np.ndarray | None
    points: np.ndarray
    seasons: np.ndarray
    places: tuple[str, ...] | None
    predictors: np.ndarray | None
    predictor_names: tuple[str, ...]
    covariates: np.ndarray | None
    covariate_names: tuple[str, ...]
    releases: np.ndarray | None
    dates: np.ndarray | None
    exists: np.ndarray
    name: str | None
    integer: bool
    _calendar: Calendar | None

    def __init__(
        self,
        values: Any,
        exposure: Any = None,
        *,
        points: Any = None,
        seasons: Any = None,
        places: Sequence[str] | None = None,
        predictors: Any = None,
        trials: Any = None,
        dates: Any = None,
        name: str | None = None,
        predictor_names: Sequence[str] | None = None,
        covariates: Any = None,
        covariate_names: Sequence[str] | None = None,
        releases: Any = None,
        integer: bool = True,
        _calendar: Calendar | None = None,
    ) -> None:
        values = validation.as_values(values)
        shape = values.shape
        seasons = validation.as_seasons(seasons, shape[-2])
        axes = validation.Axes(shape, seasons, validation.as_places(places, shape))
        validation.check_kind(integer, exposure=exposure, trials=trials)
        validation.check_values(values, axes, "values", integer)
        dates = None if dates is None else validation.as_dates(dates, shape[-2:])
        exists = np.ones(shape[-2:], bool) if dates is None else ~np.isnat(dates)
        axes.refuse(~np.isnan(values) & ~exists, values, "values", "its date is NaT, so use NaN")
        names: tuple[str, ...] = ()
        if predictors is not None:
            predictors, names = validation.as_predictors(predictors, predictor_names, axes)
        labels: tuple[str, ...] = ()
        if covariates is not None:
            covariates, labels = as_covariates(covariates, covariate_names, values, dates, axes)
        self._freeze(
            values=values,
            exposure=validation.as_exposure(
                1.0 if exposure is None else exposure, values, exists, axes
            ),
            has_exposure=exposure is not None,
            trials=None if trials is None else validation.as_trials(trials, values, axes),
            points=validation.as_points(points, shape[-1]),
            seasons=seasons,
            places=axes.places,
            predictors=predictors,
            predictor_names=names,
            covariates=covariates,
            covariate_names=labels,
            releases=validation.as_releases(releases, exists, axes, integer),
            dates=dates,
            exists=exists,
            name=None if name is None else str(name),
            integer=integer,
            _calendar=_calendar,
        )

    @classmethod
    def from_points(
        cls, points: Sequence[Any], values: Sequence[Any], exposure: Any = None, **rest: Any
    ) -> "Curves":
        """Curves observed at different points: one array of each for every season.

        The result's points are the union of them all. `exposure`, `trials` and each entry of a
        dict of `covariates` have, for each season, one number or one for each of its points. The
        rest goes to `Curves`.
        """
        own = [validation.numbers(each, f"points[{i}]") for i, each in enumerate(points)]
        shapes = {each.shape[1:] if each.ndim else None for each in own if each.size}
        if len(shapes) != 1 or None in shapes:
            raise ValueError("points needs an array for each season, all (k,) or all (k, D).")
        joined = np.concatenate([each for each in own if each.size])
        union, inverse = np.unique(joined, axis=0, return_inverse=True)
        columns = np.split(inverse.ravel(), np.cumsum([len(each) for each in own])[:-1])
        for season, column in enumerate(columns):
            if len(set(column)) < len(column):
                raise ValueError(f"points[{season}] has the same point twice.")
        scatter = partial(_scatter, columns=columns, width=len(union))
        if rest.get("trials") is not None:
            rest["trials"] = scatter(rest["trials"], "trials")
        if isinstance(named := rest.get("covariates"), Mapping):
            rest["covariates"] = {key: scatter(named[key], f"covariates[{key!r}]") for key in named}
        exposure = None if exposure is None else scatter(exposure, "exposure")
        return cls(scatter(values, "values"), exposure, points=union, **rest)

    def until(self, season: int | str, observed: int | None = None) -> "Curves":
        """What was known after the first `observed` points of `season` (by default, all).

        The covariates keep their later values. If any count is cut the releases are dropped, since
        those that remain are revised ones.
        """
        changes = self._seasons(slice(self._season_index(season) + 1))
        if observed is not None:
            most = self.values.shape[-1]
            if not isinstance(observed, int | np.integer) or not 0 <= observed <= most:
                raise ValueError(f"observed must be a whole number, 0 to {most}; got {observed}.")
            changes["values"] = changes["values"].copy()
            changes["values"][..., -1, observed:] = np.nan
            if self.releases is not None:
                changes["releases"] = changes["releases"].copy()
                changes["releases"][..., -1, observed:] = np.nan
        if np.isfinite(changes["values"]).sum() < np.isfinite(self.values).sum():
            changes["releases"] = None
        return self.replace(**changes)

    def since(self, season: int | str) -> "Curves":
        """The seasons from `season` on."""
        return self.replace(**self._seasons(slice(self._season_index(season), None)))

    def place(self, name: str) -> "Curves":
        """One place, as seasons by points."""
        index = self._place_index(name)
        return self.replace(**self._places(index), places=None, name=(self.places or ())[index])

    def select(self, names: Sequence[str]) -> "Curves":
        """Some places, in the order given."""
        wanted = [names] if isinstance(names, str) else list(names)
        if not wanted:
            raise ValueError("select needs the name of at least one place.")
        indices = [self._place_index(name) for name in wanted]
        places = [(self.places or ())[index] for index in indices]
        return self.replace(**self._places(indices), places=places)

    def replace(self, **changes: Any) -> "Curves":
        """A copy with some arguments of `Curves` changed, checked afresh."""
        arguments = self._arguments()
        if "predictors" in changes:
            new = changes["predictors"]
            same_width = np.shape(new)[-1:] == (len(self.predictor_names),)
            if isinstance(new, pd.DataFrame | pd.Series) or not same_width:
                arguments["predictor_names"] = None
        if "covariates" in changes:
            shape = np.shape(changes.get("values", self.values))
            if not keeps_names(changes["covariates"], shape, len(self.covariate_names)):
                arguments["covariate_names"] = None
        return Curves(**arguments | changes)

    def to_dataset(self) -> xr.Dataset:
        """Everything, in a form that netCDF stores exactly; `from_dataset` is the inverse."""
        return storage.to_dataset(self._arguments())

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Curves":
        """The inverse of `to_dataset`."""
        return cls(**storage.from_dataset(dataset))

    def __repr__(self) -> str:
        seasons, points = self.values.shape[-2:]
        title = "" if self.name is None else f" {self.name!r}"
        places = "" if self.places is None else f"{len(self.places)} places, "
        return (
            f"<Curves{title}: {places}{seasons} seasons ({self.seasons[0]} to {self.seasons[-1]}) "
            f"by {points} points, {np.isfinite(self.values).sum():,} observed>"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = {"covariates": None, "covariate_names": (), "releases": None, "integer": True}
        self._freeze(**earlier | state)

    def _freeze(self, **fields: Any) -> None:
        for field in fields.values():
            if isinstance(field, np.ndarray):
                field.setflags(write=False)
        vars(self).update(fields)

    def _arguments(self) -> dict[str, Any]:
        arguments = dict(vars(self))
        del arguments["exists"]
        if not arguments.pop("has_exposure"):
            arguments["exposure"] = None
        return arguments

    def _seasons(self, kept: slice) -> dict[str, Any]:
        rows = np.arange(len(self.seasons))[kept]
        arrays = {key: x.take(rows, -1 - _AXES[key][1]) for key, x in self._arrays().items()}
        dates = None if self.dates is None else self.dates[kept]
        return arrays | {"seasons": self.seasons[kept], "dates": dates}

    def _places(self, kept: int | list[int]) -> dict[str, Any]:
        return {key: array.take(kept, _AXES[key][0]) for key, array in self._arrays().items()}

    def _arrays(self) -> dict[str, np.ndarray]:
        arguments = self._arguments()
        return {key: arguments[key] for key in _AXES if arguments[key] is not None}

    def _season_index(self, season: int | str) -> int:
        """A season goes by its label, and "1990/1991" also by 1990."""
        labels = [str(label) for label in self.seasons]
        for known in (labels, [str(first_year(label) or label) for label in labels]):
            if str(season) in known:
                return known.index(str(season))
        raise ValueError(f"There is no season {season}; they run from {labels[0]} to {labels[-1]}.")

    def _place_index(self, name: str) -> int:
        if self.places is None:
            raise ValueError("These curves have no places: values is seasons by points.")
        if name in self.places:
            return self.places.index(name)
        folded = [place.casefold() for place in self.places]
        if folded.count(str(name).casefold()) == 1:
            return folded.index(str(name).casefold())
        raise ValueError(f"There is no place {name!r}. Choose from: {', '.join(self.places)}.")


def next_seasons(data: Curves, count: int) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """The labels, dates and `exists` of the next `count` seasons, in the data's calendar."""
    labels = next_labels(data.seasons, count)
    if data.dates is None:
        return labels, None, np.ones((count, data.values.shape[-1]), bool)
    dates = next_dates(data.dates, count, data._calendar)
    return labels, dates, ~np.isnat(dates)


def _scatter(rows: Any, argument: str, columns: list[np.ndarray], width: int) -> np.ndarray:
    """Put each season's entries in its own columns; a single number fills the season."""
    rows = [rows] * len(columns) if np.isscalar(rows) else rows
    if len(rows) != len(columns):
        raise ValueError(f"{argument} has {len(rows)} seasons, but points has {len(columns)}.")
    grid = np.full((len(columns), width), np.nan)
    for season, (row, column) in enumerate(zip(rows, columns, strict=True)):
        entries = validation.numbers(row, f"{argument}[{season}]")
        if entries.ndim == 0 and argument != "values":
            grid[season] = entries
        elif entries.shape == column.shape:
            grid[season, column] = entries
        else:
            raise ValueError(
                f"{argument}[{season}] has shape {entries.shape}, but that season has "
                f"{len(column)} points."
            )
    return grid
