"""A parameter study's tables, and its performance measures (Morris, White and Crowther 2019)."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.store import PARAMETERS
from jaxfts.studies.engine.tables import failures, write_tables
from jaxfts.studies.estimates import fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("bias", "rmse", "coverage", "width")
_COUNTS = ("replicates", "failed", "unconverged")
# No name in a grid may be one of these.
COLUMNS = (
    *("method", "replicate", "quantity", "element", "truth", "estimate", "lower", "upper", "r_hat"),
    *fits.RUN_COLUMNS,
    *_COUNTS,
    *(name + end for name in MEASURES for end in ("", "_se")),
)


@dataclass(frozen=True, eq=False, repr=False)
class ParameterStudy:
    """The results of `parameter_study`.

    Attributes:
        estimates: A row for each method, scenario, replicate, quantity and element.
        runs: A row for each fit: whether it converged, its time, and a failure's reason.
        level: The probability of the intervals.
    """

    estimates: pd.DataFrame
    runs: pd.DataFrame
    level: float

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "ParameterStudy":
        """Read all that a folder holds so far, whichever calls put it there."""
        return cls(*fits.load(folder, PARAMETERS, "level"))

    @property
    def failures(self) -> pd.DataFrame:
        """The replicates that failed, with their reasons."""
        return failures(self.runs)

    def scores(self, *, by_element: bool = False, converged_only: bool = False) -> pd.DataFrame:
        """Bias, RMSE, and the intervals' coverage and mean width, with Monte Carlo errors.

        Args:
            by_element: Whether each element of an array has a row, or they are averaged.
            converged_only: Whether to leave out replicates where the quantity has not converged.
                They are counted either way.
        """
        if self.estimates.empty:
            raise ValueError(f"Every replicate failed, the first with {self.runs['reason'][0]}")
        arms, within = ["method", *self._grid], ["quantity", *["element"] * by_element]
        measured = _measures(self.estimates, [*arms, *within], converged_only).reset_index()
        failed = self.runs.assign(failed=self.runs["reason"] != "")
        counts = failed.groupby(arms, sort=False)["failed"].sum().reset_index()
        # A scenario in which every replicate failed still has a row.
        table = counts.merge(measured, on=arms, how="left")
        table = table.fillna(dict.fromkeys(within, "") | dict.fromkeys(_COUNTS, 0))
        first = {name: rank for rank, name in enumerate(table["quantity"].unique())}
        table = table.sort_values("quantity", key=lambda names: names.map(first), kind="stable")
        table = table.astype(dict.fromkeys(_COUNTS, int)).set_index([within[0], *arms, *within[1:]])
        return table[[*_COUNTS, *(name + end for name in MEASURES for end in ("", "_se"))]]

    def plot(self) -> "Figure":
        """Each quantity's measures over the grid, with their 95% Monte Carlo intervals."""
        from jaxfts.studies.estimates.plots import performance

        return performance(self.scores(), self._grid, self.level, convergence.tally(self.runs))

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write estimates.csv, runs.csv and scores.csv."""
        write_tables(folder, runs=self.runs, estimates=self.estimates)
        write_tables(folder, scores=self.scores().reset_index())

    def __repr__(self) -> str:
        head = f"ParameterStudy: {convergence.tally(self.runs)}"
        return head if self.estimates.empty else f"{head}\n{self.scores().round(3).to_string()}"

    @property
    def _grid(self) -> list[str]:
        return [name for name in self.runs if name not in COLUMNS]


def _measures(estimates: pd.DataFrame, keys: list[str], converged_only: bool) -> pd.DataFrame:
    """A replicate's elements are averaged first, since only replicates are independent."""
    truth, lower, upper = (estimates[name] for name in ("truth", "lower", "upper"))
    error, covered = estimates["estimate"] - truth, (lower <= truth) & (truth <= upper)
    terms = pd.DataFrame(
        {"bias": error, "rmse": error**2, "coverage": covered, "width": upper - lower}
    ).assign(unconverged=~estimates["converged"])
    labels = [estimates[name] for name in (*keys, "replicate")]
    each = terms.astype(float).groupby(labels, sort=False).mean()
    unconverged = each.pop("unconverged") > 0
    if converged_only:
        each.loc[unconverged] = np.nan

    groups = each.groupby(level=keys, sort=False)
    table, count = groups.mean(), groups["bias"].count()
    errors = groups.std().div(np.sqrt(count), axis=0)
    errors["coverage"] *= np.sqrt((count - 1).clip(lower=0) / count)  # √(p (1 - p) / n) for one
    table["rmse"] = np.sqrt(table["rmse"])
    errors["rmse"] /= 2 * table["rmse"].replace(0, 1)  # by the delta method
    table = table.assign(**{f"{name}_se": errors[name] for name in MEASURES})
    unconverged = unconverged.groupby(level=keys, sort=False).sum()
    return table.assign(replicates=count, unconverged=unconverged)
