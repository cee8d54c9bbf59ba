"""Tables with a row for each case, and their counts by period."""

import numpy as np
import pandas as pd

from jaxfts.data import calendars
from jaxfts.data.reading import dates, limits, numbers, periods, selection, words
from jaxfts.data.reading.layout import TimeColumns
from jaxfts.data.reading.options import Options, as_list
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger


def refuse_if_one(table: Table, time: TimeColumns, options: Options) -> None:
    """Refuse rows of cases, which would otherwise pass for repeated or conflicting counts."""
    if not _is_dated(table, time):
        return
    measures = _measures(table, time, options)
    if not all(_is_all_ones(table, column) for column in measures):
        return
    rows = np.bincount(table.groups(time.columns))
    keys = selection.key_columns(table, time.columns)
    keys = [column for column in keys if len(table.distinct(column)) <= len(table.rows) / 2]
    cells = int(table.groups([*time.columns, *keys]).max()) + 1
    distinct = int(table.groups(list(table.columns)).max()) + 1
    repeats = (len(table.rows) if measures else distinct) - cells
    uneven = (rows != dates.commonest(rows)).mean() > 0.1
    if uneven and repeats > 1:
        raise ValueError(f"{table.origin} has uneven numbers of rows a date. {words.LINE_LIST}")


def tally(table: Table, time: TimeColumns, options: Options) -> tuple[Table, TimeColumns]:
    """A row for each period and place, from the first case to the last, with the cases in it."""
    if not _is_dated(table, time):
        raise ValueError(f"{table.origin}: `line_list=` needs each case's date. Set `date=`.")
    for column in _measures(table, time, options):
        named = words.names_cases(table.headers[column]) or options.count is not None
        if named and not _is_all_ones(table, column):
            raise ValueError(
                f"{table.origin} has counts under {table.name(column)!r}, but `line_list=` takes "
                "each row for one case. Leave it out."
            )
    undated = each(lambda cell: not any(map(str.isdigit, cell)), table.cells[:, time.period], bool)
    if undated.all():
        table.refuse(undated, time.period, "is not a date. Name the dates with `date=`.")
    if undated.any():
        logger.warning("Left out %s with no date.", words.counted(undated.sum(), "row"))
        table = table.take(~undated)
    days = dates.read_dates(table, time.period, options.dayfirst)
    dates.refuse_strays(table, time.period, calendars.year_of(days), sparse=True)
    index, labels = _periods(days, options)
    place = _place_column(table, options)
    cells = np.full(len(days), "", object) if place is None else table.cells[:, place]
    if place is not None:
        table.refuse(cells == "", place, "is no place. Fill it in.")
    owners, _ = pd.factorize(each(str.casefold, cells, object))
    names = cells[np.unique(owners, return_index=True)[1]]
    limits.check_table(table.origin, rows=len(names) * len(labels))
    counts = np.bincount(owners * len(labels) + index, minlength=len(names) * len(labels))
    columns = {"date": np.tile(labels.astype(str), len(names))}
    columns[next(iter(as_list(options.count)), "cases")] = counts.astype(str)
    if place is not None:
        columns[table.name(place)] = np.repeat(names, len(labels))
    logger.warning(
        "Counted %s by %s; the first and last may be incomplete.",
        words.counted(len(days), "case"),
        options.line_list,
    )
    grid = np.column_stack([column.astype(object) for column in columns.values()])
    return Table(table.origin, list(columns), grid, np.arange(len(grid))), TimeColumns(0)


def _is_dated(table: Table, time: TimeColumns) -> bool:
    return time.year is None and table.share(time.period, periods.is_coded) <= 0.5


def _measures(table: Table, time: TimeColumns, options: Options) -> list[int]:
    if options.count is not None:
        return [table.find(name, "count") for name in as_list(options.count)]
    return [
        column
        for column, header in enumerate(table.headers)
        if (words.names_cases(header) or words.names_measure(header))
        and column not in time.columns
        and table.share(column, numbers.is_number) > 0.5
    ]


def _is_all_ones(table: Table, column: int) -> bool:
    return all(numbers.parse(cell, ".") == 1 for cell in table.distinct(column))


def _place_column(table: Table, options: Options) -> int | None:
    if options.place_column is not None:
        return table.find(options.place_column, "place_column")
    return next(iter(table.with_role("place")), None)


def _periods(days: np.ndarray, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Each day's period from 0, and every period's date: a week's last day, a month's first."""
    step = 1
    if options.line_list == "month":
        days = days.astype("M8[M]")
    elif options.line_list == "week":
        last = calendars.SUNDAY if options.calendar == "iso" else calendars.SATURDAY
        days, step = days + (last - calendars.weekday(days)) % 7 * calendars.DAY, 7
    index = (days - days.min()).astype(int) // step
    steps = (np.arange(index.max() + 1) * step).astype(days.dtype.str.replace("M8", "m8"))
    return index, (days.min() + steps).astype("M8[D]")
