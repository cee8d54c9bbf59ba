"""A calibration's tables, and its verdict."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.store import CALIBRATION
from jaxfts.studies.engine.tables import failures, write_tables
from jaxfts.studies.estimates import fits
from jaxfts.studies.estimates.uniformity import Band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["quantity", "element"]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The results of `calibrate`.

    Attributes:
        ranks: A row for each replicate, quantity and element.
        runs: A row for each fit: whether it converged, its time, and a failure's reason.
        false_alarm: The most that the chance can be that exact draws fail, over all the elements.
    """

    ranks: pd.DataFrame
    runs: pd.DataFrame
    false_alarm: float

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Calibration":
        """Read all that a folder holds so far."""
        return cls(*fits.load(folder, CALIBRATION, "false_alarm"))

    @property
    def failures(self) -> pd.DataFrame:
        """The replicates that failed, with their reasons."""
        return failures(self.runs)

    @property
    def passed(self) -> bool:
        """Whether every element's ranks stay within their band, and no replicate failed."""
        return self.failures.empty and bool(self._scores["passed"].all())

    def scores(self) -> pd.DataFrame:
        """Each element's p-value, and whether it is above its share of `false_alarm`."""
        return self._scores.copy()

    @cached_property
    def _scores(self) -> pd.DataFrame:
        if self.ranks.empty:
            raise ValueError(f"Every replicate failed, the first with {self.runs['reason'][0]}")
        groups = self.ranks.assign(unconverged=~self.ranks["converged"]).groupby(_KEYS, sort=False)
        table = groups.agg(
            replicates=("rank", "size"),
            unconverged=("unconverged", "sum"),
            draws=("draws", "median"),
        )
        table.insert(1, "failed", len(self.failures))
        bands = {size: Band(size) for size in table["replicates"].unique()}
        table["p_value"] = groups["rank"].agg(lambda x: bands[len(x)].p_value(x.to_numpy()))
        return table.assign(passed=table["p_value"] > self.false_alarm / len(table))

    def plot(self) -> "Figure":
        """The ranks' ECDF less the uniform one, in the band that gives the verdict."""
        from jaxfts.studies.estimates.plots import rank_ecdfs

        share = self.false_alarm / len(self._scores)
        return rank_ecdfs(self.ranks, self._scores, share, self._verdict())

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write ranks.csv, runs.csv and scores.csv."""
        write_tables(folder, runs=self.runs, ranks=self.ranks)
        write_tables(folder, scores=self._scores.reset_index())

    def __repr__(self) -> str:
        head = self._verdict()
        return head if self.ranks.empty else f"{head}\n{self._scores.round(4).to_string()}"

    def _verdict(self) -> str:
        return (
            f"Calibration {'passed' if self.passed else 'failed'} at a false-alarm rate of "
            f"{100 * self.false_alarm:g}%: {convergence.tally(self.runs)}"
        )
