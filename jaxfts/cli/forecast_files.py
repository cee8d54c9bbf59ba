"""The files that `jaxfts forecast` writes."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from jaxfts.cli.forecast_options import ForecastOptions, OutputOptions
from jaxfts.data.curves import Curves
from jaxfts.files import atomic_folder, write_csv, write_figure
from jaxfts.results.fit import Fit
from jaxfts.results.forecast import Forecast, latest_report, plot_forecasts
from jaxfts.results.forecasts import hub

NAMES = ("forecast.csv", "peak.csv", "total.csv", "hub.csv", "forecast.png", "parts.png", "fit.nc")
PLAIN_NUMBERS = "%.15g"  # a count is 1258, not 1258.0
MAX_NAME_LENGTH = 60
DOTS_PER_INCH = 150


@dataclass(frozen=True)
class Results:
    """One fit and its forecast, or one of each for every place fitted alone."""

    fits: list[Fit]
    forecasts: list[Forecast]
    wanted: ForecastOptions
    has_places: bool

    @property
    def is_separate(self) -> bool:
        return self.has_places and self.forecasts[0].places is None

    @cached_property
    def table(self) -> pd.DataFrame:
        return self._stacked(lambda each: each.summary(self.wanted.level, self.wanted.interval))

    @cached_property
    def peaks(self) -> pd.DataFrame:
        def of(forecast: Forecast) -> pd.DataFrame:
            seasons = pd.unique(forecast.mean["season"].values)
            peaks = (forecast.peak(season) for season in seasons)
            return pd.concat(
                peak.summary(self.wanted.level, self.wanted.interval) for peak in peaks
            )

        # A place that has reported a whole season has no peak to come in it.
        keys = ["place", "season"] if self.has_places else ["season"]
        return self._stacked(of).merge(self.table[keys].drop_duplicates())

    def write(self, output: OutputOptions, truth: Curves) -> list[str]:
        """Write all the files or none, and return their names."""
        tables = {"forecast.csv": self.table, "peak.csv": self.peaks}
        if self.forecasts[0].places:
            total = self.forecasts[0].total()
            tables["total.csv"] = total.summary(self.wanted.level, self.wanted.interval)
        decimals = {"probability": 4} | ({"mean": 3} if truth.integer else {})
        tables = {name: table.round(decimals) for name, table in tables.items()}
        if output.hub:
            tables["hub.csv"] = self._hub_table(output)
        fits = dict(zip(self._fit_names(), self.fits, strict=True))
        with atomic_folder(output.out) as folder:
            for name, table in tables.items():
                write_csv(table, folder / name, float_format=PLAIN_NUMBERS)
            figures = self._plot(folder, truth)
            for name, fit in fits.items():
                fit.save(folder / name)
        return [*tables, *figures, *fits]

    def _stacked(self, table_of: Callable[[Forecast], pd.DataFrame]) -> pd.DataFrame:
        tables = [table_of(forecast) for forecast in self.forecasts]
        if self.is_separate:
            for table, forecast in zip(tables, self.forecasts, strict=True):
                table.insert(0, "place", forecast.name)
        return pd.concat(tables, ignore_index=True)

    def _hub_table(self, output: OutputOptions) -> pd.DataFrame:
        reference = output.reference_date or latest_report(self.forecasts)
        tables = (
            forecast.to_hubverse(
                reference,
                target=output.hub_target or hub.DEFAULT_TARGET,
                location=output.hub_location,
                samples=min(
                    hub.DEFAULT_SAMPLES, forecast.draws["chain"].size * forecast.draws["draw"].size
                ),
            )
            for forecast in self.forecasts
        )
        return pd.concat(tables, ignore_index=True)

    def _plot(self, folder: Path, truth: Curves) -> list[str]:
        level, interval, fit = self.wanted.level, self.wanted.interval, self.fits[0]
        figures = {
            "forecast.png": plot_forecasts(
                self.forecasts, truth=truth, level=level, interval=interval
            )
        }
        if not self.has_places and (fit.model.trend or fit.data.covariates is not None):
            figures["parts.png"] = fit.plot("parts", level=level)
        for name, figure in figures.items():
            write_figure(figure, folder / name, dpi=DOTS_PER_INCH)
        return list(figures)

    def _fit_names(self) -> list[str]:
        if not self.is_separate:
            return ["fit.nc"]
        return file_names(fit.data.name or "" for fit in self.fits)


def file_names(places: Iterable[str]) -> list[str]:
    """A distinct file name for each place, with nothing in it that a path could act on."""
    names: list[str] = []
    for place in places:
        letters = "".join(map(_in_file_name, unicodedata.normalize("NFKC", place).casefold()))
        stem = "-".join(["fit", *letters[:MAX_NAME_LENGTH].split()])
        repeats = sum(re.fullmatch(rf"{stem}(_\d+)?\.nc", name) is not None for name in names)
        names.append(f"{stem}_{repeats + 1}.nc" if repeats else f"{stem}.nc")
    return names


def _in_file_name(character: str) -> str:
    """A letter of any script, without its accent if it is Latin; and a space for all else."""
    if unicodedata.category(character)[0] not in "LMN":
        return " "
    bare = unicodedata.normalize("NFD", character)[0]
    return bare if bare.isascii() else character
