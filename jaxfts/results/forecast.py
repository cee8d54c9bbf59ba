"""A forecast: joint predictive draws of the counts, and what one reads from them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxfts.results import intervals
from jaxfts.results.forecasts import hub
from jaxfts.results.forecasts.draws import ForecastDraws
from jaxfts.results.forecasts.peak import Peak
from jaxfts.results.forecasts.pooling import pooled

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast:
    """Predictive draws for the points after the last report. `Fit.forecast` makes one.

    `time` counts the points ahead from 1, and carries the coordinates `season`, `point` and
    `date`. With places it starts after the last report of the place that is furthest behind.
    """

    def __init__(self, draws: ForecastDraws, notes: Iterable[str]) -> None:
        self._draws = draws
        self._notes = tuple(notes)
        self.name = draws.name

    @property
    def draws(self) -> xr.DataArray:
        """Predictive counts, (chain, draw, [place,] time). An observed cell holds its count."""
        return self._draws.future["draws"]

    @property
    def log_mean(self) -> xr.DataArray:
        """Draws of the smooth curve log E + μ(τ), shaped like `draws`.

        For real values no logarithm is taken: it is the smooth curve in their own units.
        """
        return self._draws.future["log_mean"]

    @property
    def mean(self) -> xr.DataArray:
        """The paper's point forecast, the posterior mean of E exp(μ(τ) + σ_ε² / 2).

        Where a few draws would lift it above the counts' 97.5% quantile, each is first capped at
        their own 97.5% quantile, and `notes` says so.
        """
        return self._draws.future["mean"]

    @property
    def observed(self) -> xr.DataArray:
        """True where a place has already reported the cell, ([place,] time)."""
        return self._draws.future["observed"]

    @property
    def places(self) -> tuple[str, ...] | None:
        """The places' names, or None for one place."""
        return self._draws.places

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and what to read with care."""
        if extreme := int(self._draws.future["capped"].sum()):
            note = (
                f"A few extreme draws would dominate the mean at {extreme} points, so it is capped "
                "there: read the median."
            )
            return (*self._notes, note)
        return self._notes

    def quantile(self, levels: ArrayLike) -> xr.DataArray:
        """Quantiles of the counts, (quantile, [place,] time), less that axis for one level."""
        values = intervals.quantiles(self.draws.values, np.atleast_1d(levels))
        result = self.mean.expand_dims(quantile=np.atleast_1d(levels)).copy(data=values)
        return (result if np.ndim(levels) else result[0]).rename(
            "count" if self._draws.integer else "value"
        )

    def summary(self, level: float = 0.95, interval: str = "equal_tailed") -> pd.DataFrame:
        """A row for each forecast point: [place,] season, point, date, mean, median, lower, upper.

        `interval` is "equal_tailed" or "shortest". A place's rows start after its last report.
        """
        draws = self.draws.values
        lower, upper = intervals.interval(draws, level, interval)
        median = intervals.quantiles(draws, 0.5)
        labels = ["place"] * bool(self.places) + ["season", "point", "date"]
        columns = {name: self.mean[name].broadcast_like(self.mean).values for name in labels}
        columns |= {"mean": self.mean.values, "median": median, "lower": lower, "upper": upper}
        ahead = self._draws.future["ahead"].values
        return pd.DataFrame({name: values[ahead] for name, values in columns.items()})

    def peak(self, season: Any = None, *, whole_season: bool = False) -> Peak:
        """The distribution of the size and time of the largest count in a season.

        As in the paper, it is the peak of the forecast points; `whole_season` lets the points
        already observed count too. `season` is a label, by default that of the first season.
        """
        return self._draws.peak(season, whole_season=whole_season)

    def apply(
        self, function: Callable[[np.ndarray], ArrayLike], *, whole_season: bool = False
    ) -> xr.DataArray:
        """Draws of any function of one curve of counts, such as `np.sum`: (chain, draw, [place]).

        The curve runs along `time`. With `whole_season` it starts at the season's first point,
        with the observed counts in place and the gaps between them drawn.
        """
        draws = (self._draws.cells if whole_season else self._draws.future)["draws"]
        curves = draws.values.reshape(-1, draws.sizes["time"]).copy()  # the function may sort
        values = np.array([function(curve) for curve in curves])
        extra = [f"value_{axis}" for axis in range(values.ndim - 1)]
        template = draws.isel(time=0, drop=True)
        shape = (*template.shape, *values.shape[1:])
        return xr.DataArray(values.reshape(shape), template.coords, (*template.dims, *extra))

    def place(self, name: str) -> "Forecast":
        """One place's forecast, on the same time axis."""
        return Forecast(self._draws.place(name), self._notes)

    def total(
        self, places: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    ) -> "Forecast":
        """The forecast of the sum over some places, or all, added draw by draw.

        A mapping from names to groups of places gives a forecast whose places are the groups.
        "All" leaves out a place that is itself a total of others, such as a nation.
        """
        if isinstance(places, Mapping):
            sums = [self._draws.summed(group) for group in places.values()] or [
                self._draws.summed([])
            ]
            cells = xr.concat(sums, "place", coords="minimal", compat="override")
            cells = cells.assign_coords(place=[str(name) for name in places])
            return self._derived(cells.transpose("chain", "draw", "place", "time"), self.name)
        if places is None:
            places = [name for name in self.places or () if name not in self._draws.totals]
        return self._derived(self._draws.summed(places), "total")

    def pool(self, other: "Forecast", weight: float = 0.5) -> "Forecast":
        """A mixture of this forecast and another model's of the same data, with `weight` its share.

        Paths are kept whole, so peaks and totals follow. Choose a weight from past forecasts only.
        """
        if not isinstance(other, Forecast):
            raise TypeError(f"other must be a jaxfts.Forecast, not {type(other).__name__}")
        notes = dict.fromkeys([*self._notes, *other._notes])
        return Forecast(pooled(self._named(), other._draws, weight), notes)

    def plot(
        self,
        place: str | Sequence[str] | None = None,
        *,
        truth: Any = None,
        level: float = 0.95,
        interval: str = "equal_tailed",
        title: str | None = None,
    ) -> "Figure":
        """A fan chart of the counts, with the distributions of the peak's time and size.

        Several places get a small chart each, unless `place` names one. `truth` is a `Curves`
        that holds what happened, to draw over the forecast.
        """
        if place is None and self.places is None:
            chosen = [self]
        else:
            names = [place] if isinstance(place, str) else place or self.places or ()
            chosen = [self.place(name) for name in names]
        return plot_forecasts(chosen, truth=truth, level=level, interval=interval, title=title)

    def to_hubverse(
        self,
        reference_date: Any = None,
        *,
        target: str = hub.DEFAULT_TARGET,
        location: str | Mapping[str, str] | None = None,
        horizons: Iterable[int] | None = None,
        samples: int = hub.DEFAULT_SAMPLES,
        peaks: bool = True,
    ) -> pd.DataFrame:
        """A hubverse model-output table: 23 quantiles, sample paths, and the peak's size and week.

        Args:
            reference_date: The date of horizon 0; by default that of the latest report.
            target: The target's name. The peak's are "peak " and "peak week " before it.
            location: The hub's code for the place, or a mapping from places to codes.
            horizons: Those to keep; by default all.
            samples: How many paths, each joint across horizons and places; 0 for none.
            peaks: Whether to add the whole season's peak.
        """
        return hub.model_output(
            self._named(),
            reference_date,
            target=target,
            location=location,
            horizons=horizons,
            samples=samples,
            peaks=peaks,
        )

    def _named(self) -> ForecastDraws:
        """The draws under the present `name`, which a user may have changed."""
        return replace(self._draws, name=self.name)

    def _derived(self, cells: xr.Dataset, name: str | None) -> "Forecast":
        return Forecast(replace(self._draws, cells=cells, name=name, totals=()), self._notes)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.draws.sizes.items())
        start = self.mean.isel(time=0)
        where = f"from point {start['point'].item()} of {start['season'].item()}"
        return "\n".join([f"<Forecast {where} ({sizes})>", *self.notes])


def plot_forecasts(
    forecasts: Sequence[Forecast],
    *,
    truth: Any,
    level: float,
    interval: str,
    title: str | None = None,
) -> "Figure":
    """One figure for every place of these forecasts, which may come from separate fits."""
    from jaxfts.results.plots import fan

    singles = [single for each in forecasts for single in each._named().each_place()]
    return fan.plot_forecasts(singles, truth=truth, level=level, interval=interval, title=title)


def passed_peaks(forecast: Forecast) -> pd.DataFrame:
    """The peaks so far that are likely to stand: see `ForecastDraws.passed_peaks`."""
    return forecast._draws.passed_peaks()


def latest_report(forecasts: Iterable[Forecast]) -> np.datetime64:
    """The last date that any of these forecasts has a report for: a hub table's horizon 0."""
    return max(each._draws.latest_report for each in forecasts)
