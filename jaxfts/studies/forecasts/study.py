"""The tidy tables of a finished study, and their summaries."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxfts.studies.arguments import as_list
from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.store import Results, Store
from jaxfts.studies.engine.tables import RUN_COLUMNS, failures, tabulate, write_tables
from jaxfts.studies.scores import ratio_with_interval, resamples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

By = str | Sequence[str]

_TASK_COLUMNS = ("season", "observed", "replicate")
_TABLES = ("forecasts", "peaks", "runs")
_SCORES = {
    "cells": ("truth", "count"),
    "mae": ("error", "mean"),
    "coverage": ("covered", "mean"),
    "width": ("width", "median"),
    "shortest_coverage": ("shortest_covered", "mean"),
    "shortest_width": ("shortest_width", "median"),
    "wis": ("wis", "mean"),
    "log_wis": ("log_wis", "mean"),
}
_PEAK_SCORES = {
    "peaks": ("size", "count"),
    "size_coverage": ("size_covered", "mean"),
    "size_width": ("size_width", "median"),
    "time_coverage": ("time_covered", "mean"),
    "time_width": ("time_width", "median"),
}
_SKILL_COLUMNS = {"mae": "error", "wis": "wis", "log_wis": "log_wis"}


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of `backtest` or `run_study`.

    Attributes:
        forecasts: A row for each method, task, place and forecast point, with its scores.
        peaks: A row for each method, task and place, for methods that draw sample paths.
        runs: A row for each method and task: forecast ESS, time, a failure's reason, and whether
            its fits converged.
        level: The probability of the intervals.
    """

    forecasts: pd.DataFrame
    peaks: pd.DataFrame
    runs: pd.DataFrame
    level: float

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that failed, with their reasons."""
        return failures(self.runs)

    def select(self, **labels: Any) -> "Study":
        """The rows with these labels, as in ``select(observed=9, season=range(1950, 1964))``."""
        self._check_columns(labels, self.forecasts)
        tables = {name: getattr(self, name) for name in _TABLES}
        for column, wanted in labels.items():
            values = as_list(wanted)
            for name, table in tables.items():
                if column in table:
                    tables[name] = table[table[column].isin(values)]
        if tables["forecasts"].empty:
            raise ValueError(f"No forecast has the labels {labels}.")
        return replace(self, **tables)

    def scores(self, by: By = ()) -> pd.DataFrame:
        """Each method's MAE, coverage, median width and mean WIS, grouped by columns ``by``."""
        return self._summary(self.forecasts, by, _SCORES)

    def peak_scores(self, by: By = ()) -> pd.DataFrame:
        """Each method's coverage and median width for the peak's size and time."""
        if self.peaks.empty:
            return pd.DataFrame([], pd.Index([], name="method"), [*_PEAK_SCORES, "unconverged"])
        return self._summary(self.peaks, by, _PEAK_SCORES)

    def skill(
        self, method: str, reference: str, by: By = (), *, score: str = "log_wis", seed: int = 0
    ) -> pd.DataFrame:
        """One method's mean score over another's, on the cells that both forecast.

        Below 1, ``method`` is the better. The 95% interval resamples whole seasons or replicates,
        since the errors within one are far from independent.
        """
        if score not in _SKILL_COLUMNS:
            raise ValueError(f"score must be one of {', '.join(_SKILL_COLUMNS)}, not {score!r}.")
        keys = self._keys(by, self.forecasts)
        pairs = self._paired(method, reference, _SKILL_COLUMNS[score])
        groups = pairs.groupby(keys or (lambda _: "all"), sort=False)
        return groups[[self.unit, "own", "other"]].apply(_ratio, unit=self.unit, seed=seed)

    @property
    def unit(self) -> str:
        """The column whose values are the study's independent repeats."""
        return "season" if "season" in self.runs else "replicate"

    def plot(self) -> "Figure":
        """Compare the methods as the paper does: errors, interval widths and WIS by horizon."""
        from jaxfts.studies.forecasts.plots import comparison

        self._check_columns((), self.forecasts)
        shown = self.select(scope="place") if "scope" in self.forecasts else self
        figure = comparison(shown.scores, self.unit, self.level)
        if convergence.unconverged(self.runs).any():
            figure.suptitle(convergence.tally(self.runs, "forecasts"))
        return figure

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write forecasts.csv, peaks.csv, runs.csv and scores.csv."""
        tables = {name: getattr(self, name) for name in _TABLES}
        by = ["observed"] if "observed" in self.runs else []
        write_tables(folder, **tables, scores=self.scores(by).reset_index())

    def __repr__(self) -> str:
        head = f"Study: {convergence.tally(self.runs, 'forecasts')}"
        return head if self.forecasts.empty else f"{head}\n{self.scores().round(3).to_string()}"

    def _summary(self, table: pd.DataFrame, by: By, scores: dict[str, Any]) -> pd.DataFrame:
        """Each group's scores, and the number of its tasks whose fits have not converged."""
        keys = ["method", *self._keys(by, table)]
        task = ["method", *(name for name in _TASK_COLUMNS if name in table)]
        poor = self.runs.loc[convergence.unconverged(self.runs), task]
        numbered = table[task].merge(poor.assign(number=range(len(poor))), how="left", on=task)
        groups = table.assign(number=numbered["number"].to_numpy()).groupby(keys, sort=False)
        return groups.agg(**scores, unconverged=("number", "nunique"))

    def _keys(self, by: By, table: pd.DataFrame) -> list[str]:
        """Places and their total are never averaged together."""
        keys = [by] if isinstance(by, str) else list(by)
        self._check_columns(keys, table)
        scope = ["scope"] if "scope" in table else []
        return [key for key in dict.fromkeys([*scope, *keys]) if key != "method"]

    def _check_columns(self, names: Iterable[str], table: pd.DataFrame) -> None:
        if table.empty:
            reasons = "".join(f" The first failed with {r}" for r in self.failures["reason"][:1])
            raise ValueError(f"The study has no finished forecast.{reasons}")
        for name in names:
            if name not in table:
                raise ValueError(f"There is no column {name!r}. Choose from {', '.join(table)}.")

    def _paired(self, method: str, reference: str, column: str) -> pd.DataFrame:
        cell = [name for name in (*_TASK_COLUMNS, "scope", "place") if name in self.forecasts]
        cell.append("horizon")
        own, other = (self.select(method=name).forecasts for name in (method, reference))
        pairs = own.assign(own=own[column]).merge(other[cell].assign(other=other[column]), on=cell)
        pairs = pairs.dropna(subset=["own", "other"])
        if pairs.empty:
            raise ValueError(
                f"{method} and {reference} share no cell with that score; "
                'a point forecast has only `score="mae"`.'
            )
        return pairs


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read all that a study's folder holds so far, whichever calls put it there."""
    store = Store(folder)
    if (level := store.settings_of(None).get("level")) is None:
        raise ValueError(
            f"{store.folder} holds a hub's past rounds: open it with jaxfts.hubs.backtest, or "
            "`jaxfts hub backtest`, and this folder as the output."
        )
    convergence.warn_of_unconverged(results := store.read_all())
    return gather(results, level)


def gather(results: Mapping[str, Results], level: float) -> Study:
    """The study that each method's records make up."""
    return Study(*tabulate(results, RUN_COLUMNS, name_methods=True), level)


def _ratio(pairs: pd.DataFrame, unit: str, seed: int) -> pd.Series:
    own, other = pairs.groupby(unit)[["own", "other"]].sum().to_numpy().T
    found = ratio_with_interval(own, other, resamples(len(own), seed=seed))
    return pd.Series(found, ["ratio", "lower", "upper"])
