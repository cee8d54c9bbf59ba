"""The counts in their cells: zeros that were left unwritten, running totals, and trials."""

import datetime

import numpy as np

from jaxfts.data.reading import numbers, words
from jaxfts.data.reading.grid import Grid
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import each
from jaxfts.data.validation import logger

# Fewer rises than this may all go one way by chance. Corrections make a running total fall.
_LEAST_RISES, _SHARE_OF_FALLS = 20, 0.05
_MANY = 5
# A first running total this many times the next few counts holds earlier cases too.
_BACKLOG, _NEXT_FEW = 3, 4


def read_cells(grid: Grid, options: Options) -> tuple[np.ndarray, np.ndarray | None]:
    """The counts and their trials, places by seasons by points."""
    counts = numbers.read_whole_numbers(grid.table, grid.series.columns, options.decimal)
    values = _with_empty_cells(grid, grid.counts(counts), options)
    unlisted = grid.unlisted_week_53()
    if (unlisted & grid.covered()).any():
        logger.warning("The table has no week 53, so it is missing where the calendar has one.")
    absent = grid.absent() & ~unlisted if options.absent_as_zero else np.zeros(grid.shape, bool)
    if options.cumulative:
        values = _differences(grid, values, absent)
    else:
        _note_running_totals(grid, values)
    if options.absent_as_zero:
        values[absent] = 0
        logger.info("Took %s for zero.", words.counted(absent.sum(), "absent row"))
    if options.trials is None:
        return values, None
    column = grid.table.find(options.trials, "trials")
    given = numbers.read_whole_numbers(grid.table, [column], options.decimal)
    short = (np.isfinite(counts) & ~(counts <= given)).any(axis=1)
    grid.table.refuse(
        short, column, "is missing, or fewer trials than the row's count. Correct it."
    )
    trials = grid.by_cell(given, [column])
    if (untried := np.isfinite(values) & ~(trials > 0)).any():
        logger.warning("%s with no trials left missing.", words.counted(untried.sum(), "count"))
        values[untried] = np.nan
    return values, trials


def _with_empty_cells(grid: Grid, values: np.ndarray, options: Options) -> np.ndarray:
    cells = grid.table.cells[:, grid.series.columns]
    blank = cells == ""
    if not blank.any():
        blank = each(
            lambda cell: cell in words.DASHES and cell not in grid.table.marks, cells, bool
        )
    if not blank.any():
        return values
    marked = grid.by_cell(np.where(blank, 1.0, np.nan), grid.series.columns) == 1
    empty = marked & np.isnan(values)
    if not options.empty_as_zero:
        if min(empty.sum(), (values == 1).sum()) >= _MANY and not (values == 0).any():
            logger.warning(
                "%s are empty and were left missing, but there are ones and no zeros. If empty "
                "means no cases, add `empty_as_zero=True`.",
                words.counted(empty.sum(), "cell"),
            )
        return values
    # Periods still to come have cells too: in a table of years by weeks, or to hold predictors.
    reported = np.isfinite(values).any(axis=0).ravel()
    to_come = (np.cumsum(reported[::-1])[::-1] == 0).reshape(grid.exists.shape)
    if grid.dates is not None and not (grid.time.crossed or options.predictors):
        to_come &= grid.dates > np.datetime64(datetime.date.today())
    if (empty & to_come).any():
        logger.warning("Empty cells after the last count were left missing, as periods to come.")
    empty &= ~to_come
    logger.info("Took %s for zero.", words.counted(empty.sum(), "empty cell"))
    return np.where(empty, 0, values)


def _turns(grid: Grid) -> list[np.ndarray]:
    """For the cells that exist, which open a calendar year, and which a season."""
    positions = grid.calendar_year()[1], np.indices(grid.exists.shape)[1]
    return [(each == 0)[grid.exists] for each in positions]


def _note_running_totals(grid: Grid, values: np.ndarray) -> None:
    steps = np.diff(values[:, grid.exists])[:, ~np.any(_turns(grid), axis=0)[1:]]
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if rises >= _LEAST_RISES and falls <= _SHARE_OF_FALLS * rises:
        logger.warning(
            "The counts %s fall within a year. If they are running totals, add `cumulative=True`.",
            "hardly ever" if falls else "never",
        )


def _differences(grid: Grid, values: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """New cases from running totals, which may restart each year or season."""
    totals = values[:, grid.exists]
    # An absent row that stands for no cases leaves the total as it was.
    source = np.where(absent[:, grid.exists], 0, np.arange(totals.shape[1]))
    totals = np.take_along_axis(totals, np.maximum.accumulate(source, axis=1), axis=1)
    before = np.column_stack([np.full(len(totals), np.nan), totals[:, :-1]])
    for turn in _turns(grid):
        old, new = before[:, turn], totals[:, turn]
        if (new < old).sum() > ((new >= old) & (old > 0)).sum():
            before[:, turn] = 0
            break
    counts = totals - before
    for place, first in enumerate(np.isfinite(totals).argmax(axis=1)):
        following = np.nan_to_num(counts[place, first + 1 :][:_NEXT_FEW]).max(initial=0)
        if totals[place, first] <= _BACKLOG * (following + 1):
            counts[place, first] = totals[place, first]
    counts[counts < 0] = np.nan
    if lost := (np.isfinite(totals) & np.isnan(counts)).sum():
        logger.warning(
            "Left %s missing, where the running total falls or has no total just before it.",
            words.counted(lost, "count"),
        )
    result = np.full(values.shape, np.nan)
    result[:, grid.exists] = counts
    return result
