"""The counts in their cells: unwritten zeros, codes and totals among them, and trials."""

import datetime
import re
from collections.abc import Callable

import numpy as np

from jaxfts.data.reading import numbers, running_totals, words
from jaxfts.data.reading.grid import Grid
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import each
from jaxfts.data.validation import literal, logger

_MANY, _FULL_YEAR = 5, 12
_FLAG = re.compile(r"\bflags?$")


def read_cells(grid: Grid, options: Options) -> tuple[np.ndarray, np.ndarray | None]:
    """The counts and their trials, places by seasons by points."""
    try:
        counts = numbers.read_values(
            grid.table, grid.series.columns, options.decimal, options.integer
        )
    except ValueError as error:
        # The cell may be of another measure, such as a rate, that shares the column.
        offer = grid.offer_keys(grid.series.columns[0])
        problem = str(error).removesuffix(numbers.IF_REAL)
        raise ValueError(f"{problem} {offer}" if offer else str(error)) from None
    values = _with_empty_cells(grid, grid.counts(counts), options)
    unlisted = grid.unlisted_week_53()
    if (unlisted & grid.covered()).any():
        logger.warning("The table has no week 53, so it is missing where the calendar has one.")
    absent = grid.absent() & ~unlisted
    if options.covariates:
        absent &= ~grid.to_come(values)
    if options.cumulative:
        values = running_totals.differences(grid, values, absent & options.absent_as_zero)
    else:
        if options.integer:
            running_totals.note_if_any(grid, values)
        _note_codes(grid, values)
    if options.absent_as_zero:
        values[absent] = 0
        if not options.line_list:
            logger.info("Took %s for zero.", words.counted(absent.sum(), "absent row"))
    elif options.integer and _seem_to_be_zeros(absent, values):
        logger.warning(
            "%s have no row and were left missing, but there are ones and no zeros. If no row "
            "means no cases, add `absent_as_zero=True`.",
            words.counted(absent.sum(), grid.whole.unit),
        )
    elif options.integer:
        _note_yearly_totals(grid, values)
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


def _seem_to_be_zeros(unwritten: np.ndarray, values: np.ndarray) -> bool:
    return min(unwritten.sum(), (values == 1).sum()) >= _MANY and not (values == 0).any()


def _empty_cells(grid: Grid, is_empty: Callable[[str], bool]) -> np.ndarray:
    """Where the count is such a text, and no flag beside it says that it is unknown."""
    table, columns = grid.table, grid.series.columns
    empty = each(is_empty, table.cells[:, columns], bool)
    for at, column in enumerate(columns):
        if column + 1 in table.columns and _FLAG.search(words.plain(table.headers[column + 1])):
            flags = table.cells[:, column + 1]
            empty[:, at] &= each(lambda flag: not flag or flag in words.DASHES, flags, bool)
    if not empty.any():
        return np.zeros(grid.shape, bool)
    return grid.by_cell(np.where(empty, 1.0, np.nan), columns) == 1


def _with_empty_cells(grid: Grid, values: np.ndarray, options: Options) -> np.ndarray:
    # Periods still to come have cells too: in a table of years by weeks, or to hold predictors.
    to_come = grid.to_come(values)
    empty = _empty_cells(grid, lambda cell: not cell) & np.isnan(values)
    if not (empty & ~to_come).any():
        dashes = _empty_cells(grid, (words.DASHES - grid.table.marks).__contains__)
        if dashes.any():
            to_come &= empty.any(axis=0) if empty.any() else True
            empty = dashes & np.isnan(values)
    if not options.empty_as_zero:
        if options.integer and _seem_to_be_zeros(empty, values):
            logger.warning(
                "%s are empty and were left missing, but there are ones and no zeros. If empty "
                "means no cases, add `empty_as_zero=True`.",
                words.counted(empty.sum(), "cell"),
            )
        return values
    if grid.dates is not None and not (
        grid.time.crossed or options.predictors or options.covariates
    ):
        to_come &= grid.dates > np.datetime64(datetime.date.today())
    if (empty & to_come).any():
        logger.warning("Empty cells after the last count were left missing, as periods to come.")
    empty &= ~to_come
    logger.info("Took %s for zero.", words.counted(empty.sum(), "empty cell"))
    return np.where(empty, 0, values)


def _note_codes(grid: Grid, values: np.ndarray) -> None:
    """A 9999 that recurs far above every other count is a code."""
    top = np.nanmax(values, initial=0)
    is_nines = top > 99 and set(f"{top:.0f}") == {"9"} and (values == top).sum() > 1
    if is_nines and top > 2 * np.max(values, where=values < top, initial=0):
        logger.warning(
            "%d comes %d times, far above all other counts. If it means unknown, add %s.",
            top,
            (values == top).sum(),
            numbers.missing_option(grid.table, [f"{top:.0f}"]),
        )


def _note_yearly_totals(grid: Grid, values: np.ndarray) -> None:
    """A past year's only count, if it is above all of the fuller years', may be that year's."""
    if grid.dates is None:
        return
    years = grid.calendar_year()[0][grid.exists]
    years, dates, notes = years - years.min(), grid.dates[grid.exists], []
    for name, counts in zip(grid.series.names, values[:, grid.exists], strict=True):
        seen = np.flatnonzero(np.isfinite(counts))
        lone = np.bincount(years[seen])[years[seen]] == 1
        if (~lone).sum() < _FULL_YEAR:
            continue
        found = lone & (counts[seen] > counts[seen][~lone].max())
        found[-1] &= found[-2]
        if found.any():
            run = seen[found.argmax() :][np.logical_and.accumulate(found[found.argmax() :])]
            span = "..".join(dict.fromkeys(map(str, dates[run[[0, -1]]])))
            notes.append(f"{name}:{span}" if grid.series.many else span)
    for span in notes[:_MANY]:
        logger.warning(
            "Some years have one count, larger than any in the fuller years. If those are yearly "
            "totals, add `exclude=%s`.",
            literal(span),
        )
