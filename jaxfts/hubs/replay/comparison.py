"""A hub backtest's result: every model's scores on the same cells, and their summaries."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfts.studies.engine.tables import write_tables
from jaxfts.studies.scores import coverage, ratio_with_interval, resamples, wis_at_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GROUPS = ("horizon", "season", "round", "location")
_INTERVALS = {"50": (0.25, 0.75), "95": (0.025, 0.975)}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `backtest`.

    Attributes:
        forecasts: A row for each model and cell, with its scores. Every model has the same cells.
        runs: A row for each of our models and round: its release, ESS and time, why it
            failed, and whether it `converged`.
        reference: The model that relative scores divide by.
    """

    forecasts: pd.DataFrame
    runs: pd.DataFrame
    reference: str

    def scores(self, by: str | Sequence[str] = (), *, scope: str = "place") -> pd.DataFrame:
        """Each model's mean WIS over the reference's, and its coverage, with 95% intervals.

        `unconverged` counts the rounds among them whose fits had not converged.

        Args:
            by: Any of "horizon", "season", "round" and "location".
            scope: "place", or "total" for the nation, whose counts would outweigh its places'.
        """
        keys = [by] if isinstance(by, str) else list(by)
        if unknown := [key for key in keys if key not in _GROUPS]:
            raise ValueError(f"`by=` takes {', '.join(_GROUPS)}, not {unknown[0]!r}.")
        table = self.forecasts[self.forecasts["scope"] == scope]
        if table.empty:
            raise ValueError(f'No cell has the scope {scope!r}: choose "place" or "total".')
        found, poor = {}, self._unconverged
        for model in table["model"].unique():
            own, other = (table[table["model"] == name] for name in (model, self.reference))
            own = own.assign(**{f"other_{s}": other[s].to_numpy() for s in ("wis", "log_wis")})
            for key, rows in own.groupby(keys) if keys else [((), own)]:
                count = sum((model, each) in poor for each in rows["round"].unique())
                found[(model, *key) if keys else model] = _summary(rows) | {"unconverged": count}
        return pd.DataFrame.from_dict(found, orient="index").rename_axis(["model", *keys])

    @property
    def _unconverged(self) -> set[tuple[str, str]]:
        """The pairs of a model and a round whose fits have not converged."""
        if self.runs.empty:
            return set()
        poor = self.runs[~self.runs["converged"].fillna(True)]
        return set(zip(poor["model"], poor["round"], strict=True))

    def plot(self) -> "Figure":
        """The relative scores and the coverage of the places, by horizon and by season."""
        from jaxfts.hubs.replay.plots import comparison

        return comparison(self.scores, self.reference)

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write forecasts.csv, runs.csv and scores.csv, where "all" pools a season or horizon."""
        groups: list[list[str]] = [[], ["horizon"], ["season"], ["season", "horizon"]]
        parts = [
            self.scores(by, scope=scope)
            .reset_index()
            .assign(scope=scope, **{key: "all" for key in groups[-1] if key not in by})
            for scope in sorted(self.forecasts["scope"].unique())
            for by in groups
        ]
        scores = pd.concat(parts).set_index(["scope", "model", "season", "horizon"]).reset_index()
        write_tables(folder, forecasts=self.forecasts, runs=self.runs, scores=scores)

    def __repr__(self) -> str:
        shown = ["cells", "relative_wis", "relative_log_wis", "coverage_50", "coverage_95"]
        shown += ["unconverged"] * bool(self._unconverged)
        return self.scores()[shown].round(3).to_string()


def cell_scores(truth: np.ndarray, quantiles: pd.DataFrame) -> dict[str, np.ndarray]:
    """Score `quantiles`, which has a column for each level. A level that it lacks gives NaN."""
    levels, values = quantiles.columns.to_numpy(float), quantiles.to_numpy().T

    def at(level: float) -> np.ndarray:
        return quantiles.reindex(columns=[level]).to_numpy(float)[:, 0]

    return {
        "median": at(0.5),
        "lower": at(_INTERVALS["95"][0]),
        "upper": at(_INTERVALS["95"][1]),
        "wis": wis_at_levels(truth, values, levels, log=False),
        "log_wis": wis_at_levels(truth, values, levels, log=True),
        **{f"covered_{name}": coverage(truth, *map(at, ends)) for name, ends in _INTERVALS.items()},
    }


def _summary(rows: pd.DataFrame) -> dict[str, float]:
    ratios = {f"relative_{name}": (name, f"other_{name}") for name in ("wis", "log_wis")}
    ratios |= {f"coverage_{name}": (f"covered_{name}", "one") for name in _INTERVALS}
    columns = list(dict.fromkeys(name for pair in ratios.values() for name in pair))
    sums = rows.assign(one=1).groupby("round", sort=False)[columns].sum(min_count=1)
    picks = _resampled(len(sums))
    found = {"cells": len(rows), "wis": rows["wis"].mean(), "log_wis": rows["log_wis"].mean()}
    for name, pair in ratios.items():
        top, bottom = (sums[column].to_numpy() for column in pair)
        figures = ratio_with_interval(top, bottom, picks)
        found.update(zip((name, f"{name}_lower", f"{name}_upper"), figures, strict=True))
    return found


def _resampled(rounds: int) -> np.ndarray:
    """Blocks of whole rounds, since a round's places err together, and so do rounds in a row."""
    return resamples(rounds, block=max(1, round(rounds ** (1 / 3))))
