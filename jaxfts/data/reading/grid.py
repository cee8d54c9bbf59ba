"""Put the rows of a table into cells of places by seasons by points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxfts.data.calendars import MOST_POINTS
from jaxfts.data.curves import Curves
from jaxfts.data.reading import limits, releases, selection, words
from jaxfts.data.reading.layout import TimeColumns
from jaxfts.data.reading.series import Series
from jaxfts.data.reading.table import Table
from jaxfts.data.reading.timeline import Timeline
from jaxfts.data.validation import logger


@dataclass(frozen=True)
class Grid:
    """The rows of the places asked for, and the seasons of the whole table."""

    table: Table
    time: TimeColumns
    timeline: Timeline
    series: Series
    whole: Timeline
    where: Any

    @classmethod
    def of(
        cls, table: Table, time: TimeColumns, timeline: Timeline, series: Series, where: Any
    ) -> "Grid":
        limits.check_grid(len(series.names), int(np.ptp(timeline.years)) + 1, timeline.width)
        rows = series.owners[:, 0] >= 0
        return cls(table.take(rows), time, timeline.take(rows), series.take(rows), timeline, where)

    @cached_property
    def years(self) -> np.ndarray:
        return np.arange(self.whole.years.min(), self.whole.years.max() + 1)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return len(self.series.names), len(self.years), self.whole.width

    @cached_property
    def dates(self) -> np.ndarray | None:
        return self.whole.calendar.dates(self.years) if self.whole.calendar else None

    @cached_property
    def exists(self) -> np.ndarray:
        return np.ones(self.shape[1:], bool) if self.dates is None else ~np.isnat(self.dates)

    def counts(self, values: np.ndarray) -> np.ndarray:
        """The counts in their cells; `values` is rows by the series' columns."""
        lacking = (self.timeline.positions < 0) & ~np.isnan(values).all(axis=1)
        calendar = self.whole.calendar
        self.table.refuse(
            lacking,
            self.time.period,
            f"is a week 53, which the {calendar and calendar.weeks} calendar lacks in that year. "
            "Correct the row, or set `calendar=`.",
        )
        grid = self.by_cell(values, self.series.columns)
        cells = self._cells(self.timeline, self.series.owners[:, 0])
        if repeats := len(cells) - len(np.unique(cells)):
            logger.warning("%s counted once.", words.counted(repeats, "repeated row"))
        return grid

    def by_cell(self, values: np.ndarray, columns: list[int]) -> np.ndarray:
        """Places by seasons by points, NaN where no row gives a value."""
        seasons = self.series.owners * self.shape[1] + self._season(self.timeline)[:, None]
        cells = seasons * self.shape[2] + self.timeline.positions[:, None]
        values = np.where(self.timeline.positions[:, None] < 0, np.nan, values)
        return self._scatter(cells, values, columns, self.shape, "period")

    def by_season(self, values: np.ndarray, column: int) -> np.ndarray:
        """Places by seasons, for a column that must not change within a season."""
        seasons = self.series.owners * self.shape[1] + self._season(self.timeline)[:, None]
        return self._scatter(seasons, values, [column], self.shape[:2], "season")

    def absent(self) -> np.ndarray:
        """The cells that have no row, between the table's first period and its last."""
        listed = self.by_cell(np.ones((len(self.table.rows), 1)), self.series.columns) == 1
        return ~listed & self.covered()

    def covered(self) -> np.ndarray:
        """Seasons by points: the periods from the table's first to its last."""
        cells = self._cells(self.whole, 0)
        order = np.arange(self.exists.size).reshape(self.exists.shape)
        return self.exists & (order >= cells.min()) & (order <= cells.max())

    def to_come(self, counts: np.ndarray) -> np.ndarray:
        """Seasons by points: the periods after the last count of any place."""
        reported = np.isfinite(counts).any(axis=0).ravel()
        return (np.cumsum(reported[::-1])[::-1] == 0).reshape(self.exists.shape)

    def cut_to(self, curves: Curves, cells: np.ndarray) -> np.ndarray:
        """The cells of those places and seasons that the curves kept."""
        places = [self.series.names.index(name) for name in curves.places] if curves.places else 0
        return cells[places, -len(curves.seasons) :]

    def unlisted_week_53(self) -> np.ndarray:
        """Seasons by points: the weeks 53, if the table numbers its weeks and never has one."""
        none = np.zeros_like(self.exists)
        if self.time.year is None or self.whole.unit != "week" or self.dates is None:
            return none
        long = np.zeros_like(self.exists)
        long[self.exists] = self.calendar_year()[1][self.exists] == MOST_POINTS["week"] - 1
        return none if long.ravel()[self._cells(self.whole, 0)].any() else long

    def calendar_year(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, its calendar year and its position in that year."""
        if self.whole.calendar is None or self.dates is None:
            years, positions = np.meshgrid(self.years, np.arange(self.shape[2]), indexing="ij")
            return years, positions
        dates = np.where(self.exists, self.dates, self.dates[:, :1])
        return self.whole.calendar.from_january().locate(dates)

    def offer_keys(self, column: int) -> str | None:
        """The `as_of` or `where` that would leave one row a cell, if there is such a one."""
        periods = self.timeline.years * (self.shape[2] + 1) + self.timeline.positions
        groups = periods * self.shape[0] + self.series.owners[:, 0]
        taken = [*self.time.columns, *self.series.columns, column]
        taken += [] if self.series.place is None else [self.series.place]
        offer = releases.offer(self.table, self.time.columns, groups)
        return offer or selection.offer_keys(self.table, groups, taken, self.where)

    def _season(self, timeline: Timeline) -> np.ndarray:
        return timeline.years - self.years[0]

    def _cells(self, timeline: Timeline, owners: np.ndarray | int) -> np.ndarray:
        seasons = owners * self.shape[1] + self._season(timeline)
        return (seasons * self.shape[2] + timeline.positions)[timeline.positions >= 0]

    def _scatter(
        self,
        cells: np.ndarray,
        values: np.ndarray,
        columns: list[int],
        shape: tuple[int, ...],
        period: str,
    ) -> np.ndarray:
        values = np.broadcast_to(values, cells.shape)
        known = ~np.isnan(values)
        grid = np.full(np.prod(shape), np.nan)
        grid[cells[known]] = values[known]
        differs = known & (grid[cells] != values)
        if differs.any():
            row, place = np.argwhere(differs)[0]
            twin = (cells[:, place] == cells[row, place]) & known[:, place]
            other = np.argmax(twin & (values[:, place] != values[row, place]))
            raise self._conflict([int(row), int(other)], columns[place % len(columns)], period)
        return grid.reshape(shape)

    def _conflict(self, rows: list[int], column: int, period: str) -> ValueError:
        table, (one, other) = self.table, sorted(rows)
        if period == "season":
            when = f"season {self.whole.labels(self.timeline.years[[one]])[0]}"
            cure = "A predictor takes one value a season."
        else:
            when = ", ".join(f"{table.name(c)} {table.cells[one, c]}" for c in self.time.columns)
            cure = self.offer_keys(column) or (
                "Keep one, or if they are different places set `place_column=`."
            )
        return ValueError(
            f"{table.origin}, rows {table.rows[one]} and {table.rows[other]}: {when} has both "
            f"{words.quote(table.cells[one, column])} and {words.quote(table.cells[other, column])}"
            f" under {words.quote(table.name(column))}. {cure}"
        )
