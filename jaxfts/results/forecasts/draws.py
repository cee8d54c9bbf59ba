"""The arrays behind a forecast, as its tables and charts read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from jaxfts.results.forecasts.peak import Peak


@dataclass(frozen=True, eq=False)
class ForecastDraws:
    """Predictive draws of whole seasons.

    Attributes:
        cells: `draws` and `log_mean` by (chain, draw, [place,] time); `mean`, `capped`,
            `observed` and `ahead` by ([place,] time). Points before the forecast have a time of 0
            or less.
        date_before: the data's last date before the first of these seasons.
        totals: the places whose counts include those of others, as a nation's do its states'.
        integer: False for real values, whose `log_mean` is the smooth curve in their own units.
    """

    cells: xr.Dataset
    name: str | None
    date_before: np.datetime64
    totals: tuple[str, ...] = ()
    integer: bool = True

    @cached_property
    def future(self) -> xr.Dataset:
        return self.cells.sel(time=slice(1, None))

    @property
    def places(self) -> tuple[str, ...] | None:
        return tuple(self.cells["place"].values.tolist()) if "place" in self.cells.dims else None

    @property
    def latest_report(self) -> np.datetime64:
        """The last date that any place has reported, or the last before the season if none has."""
        cells = self.cells
        reported = cells["observed"].values.reshape(-1, cells.sizes["time"]).any(axis=0)
        latest = cells["date"].values[reported][-1] if reported.any() else self.date_before
        return latest.astype("M8[D]")

    def peak(self, season: Any = None, *, whole_season: bool = False) -> Peak:
        labels = list(dict.fromkeys(self.cells["season"].values.tolist()))
        season = labels[0] if season is None else season
        if season not in labels:
            raise ValueError(f"season must be one of those forecast, {labels}, not {season!r}")
        cells = self.cells.isel(time=self.cells["season"].values == season)
        # A place that has reported the whole season has a peak too: the one that it saw.
        eligible = cells["ahead"] | whole_season | ~cells["ahead"].any("time")
        return Peak(cells["draws"], eligible)

    def passed_peaks(self) -> pd.DataFrame:
        """The largest count so far in the first season, where it is more likely than not to stand.

        The columns are [place,] season, size, point, date, and the `chance` of a larger to come.
        """
        season = self.cells["season"].values[0]
        cells = self.cells.isel(time=self.cells["season"].values == season)
        # An observed cell's mean is its count.
        seen = np.atleast_2d(np.where(cells["observed"], cells["mean"], -np.inf))
        at, size = seen.argmax(axis=-1), seen.max(axis=-1)
        to_come = cells["draws"].values.max(axis=-1, where=cells["ahead"].values, initial=-np.inf)
        columns = {
            "season": season,
            "size": size,
            "point": cells["point"].values[at],
            "date": cells["date"].values[at],
            "chance": (to_come.reshape(-1, len(size)) > size).mean(axis=0),
        }
        table = pd.DataFrame(({"place": self.places} if self.places else {}) | columns)
        return table[(table["size"] > (0 if self.integer else -np.inf)) & (table["chance"] < 0.5)]

    def place(self, name: str) -> "ForecastDraws":
        self._check_places([name])
        return replace(self, cells=self.cells.sel(place=name, drop=True), name=name)

    def each_place(self) -> list["ForecastDraws"]:
        """One for each place, or this one alone if it has none."""
        return [self.place(name) for name in self.places or ()] or [self]

    def summed(self, places: Sequence[str]) -> xr.Dataset:
        """The cells of the sum over these places."""
        places = [places] if isinstance(places, str) else list(places)
        self._check_places(places)
        if not places or len(set(places)) < len(places):
            raise ValueError(f"a total needs one or more places, each once, not {places}")
        cells = self.cells.sel(place=places)
        return (
            cells[["draws", "mean"]]
            .sum("place")
            .assign(
                log_mean=cells["log_mean"].reduce(logsumexp if self.integer else np.sum, "place"),
                observed=cells["observed"].all("place"),
                capped=cells["capped"].any("place"),
                ahead=cells["ahead"].any("place"),
            )
        )

    def _check_places(self, names: Sequence[str]) -> None:
        if self.places is None:
            raise ValueError("this forecast has no places: it is of a single series")
        if unknown := [name for name in names if name not in self.places]:
            raise ValueError(f"no place {unknown[0]!r}: the places are {', '.join(self.places)}")
