"""Tables with a row for each case, and their counts by period."""

from dataclasses import replace

import numpy as np

from jaxfts.data import calendars
from jaxfts.data.reading import dates, limits, numbers, periods, selection, words
from jaxfts.data.reading.layout import TimeColumns
from jaxfts.data.reading.options import Options, as_list
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger


def refuse_if_one(table: Table, time: TimeColumns, options: Options) -> None:
    """Refuse rows of cases, which would otherwise pass for repeated or conflicting counts."""
    measures = _measures(table, time, options)
    if not all(_is_all_ones(table, column) for column in measures):
        return
    rows = np.bincount(table.groups(time.columns))
    keys = selection.key_columns(table, time.columns)
    keys = [column for column in keys if len(table.distinct(column)) <= len(table.rows) / 2]
    keys += table.matching(options.place_column or "")
    cells = int(table.groups([*time.columns, *keys]).max()) + 1
    distinct = int(table.groups(list(table.columns)).max()) + 1
    repeats = (len(table.rows) if measures else distinct) - cells
    uneven = (rows != dates.commonest(rows)).mean() > 0.1
    if uneven and repeats > 1:
        raise ValueError(
            f"{table.origin} has uneven numbers of rows a period. {words.LINE_LIST} If not, name "
            "the counts with `count=`."
        )


def tally(table: Table, time: TimeColumns, options: Options) -> tuple[Table, TimeColumns]:
    """A row for each period and place that has cases, with their number."""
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
    place = _place_column(table, options)
    if place is not None:
        table.refuse(table.cells[:, place] == "", place, "is no place. Fill it in.")
    logger.warning(
        "Counted %s by %s; the first and last may be incomplete.",
        words.counted(len(table.rows), "case"),
        options.line_list,
    )
    is_dated = time.year is None and table.share(time.period, periods.is_coded) <= 0.5
    if is_dated:
        table, weights = _by_period(table, time.period, options)
    else:
        weights = np.ones(len(table.rows))
    kept = [*time.columns, *([] if place is None else [place])]
    groups = replace(table, cells=each(str.casefold, table.cells[:, kept], object)).groups(
        list(range(len(kept)))
    )
    first = np.unique(groups, return_index=True)[1]
    counts = np.bincount(groups, weights).astype(int).astype(str).astype(object)
    headers = [*(table.headers[c] for c in kept), next(iter(as_list(options.count)), "cases")]
    cells = np.column_stack([table.cells[first][:, kept], counts])
    year, day = (None if c is None else kept.index(c) for c in (time.year, time.day))
    time = TimeColumns(kept.index(time.period), None if is_dated else time.unit, year, day)
    return replace(table, headers=headers, cells=cells, rows=table.rows[first]), time


def _by_period(table: Table, column: int, options: Options) -> tuple[Table, np.ndarray]:
    """Date each case by its period, and add a row of weight 0 for every period, to space them."""
    days = dates.read_dates(table, column, options.dayfirst)
    dates.refuse_strays(table, column, calendars.year_of(days), sparse=True)
    index, labels = _periods(days, options)
    limits.check_table(table.origin, len(days) + len(labels), len(table.columns))
    table = table.take(np.append(np.arange(len(days)), np.zeros(len(labels), int)))
    table.cells[:, column] = np.append(labels[index], labels).astype(str)
    return table, np.append(np.ones(len(days)), np.zeros(len(labels)))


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
