"""Which columns hold the time, and which rows hold data."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfts.data.calendars import first_year
from jaxfts.data.reading import dates, limits, numbers, periods, ranges, selection, words
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger

_UNITS = ("week", "month", "quarter", "point")
_UNIT_OF_WIDTH = {4: "quarter", 12: "month", 52: "week", 53: "week"}
_FEWEST_ACROSS = 3
_COVARIATES_NEED = "`covariates=` needs a row for each period, with a column for each covariate"
_FOOTNOTE = re.compile(r"(?<=\d) ?([*†‡]+|\((p|prov[a-z.]*|prelim[a-z.]*)\))$", re.IGNORECASE)


@dataclass(frozen=True)
class TimeColumns:
    """`period` holds whole periods or, beside a `year`, their numbers within it.

    Attributes:
        across, crossed: whether the points were headers; whether they or the years were.
        span: the columns of each period's first and last days.
        witness: other columns that name the same periods, by number if these do by date, or the
            reverse.
    """

    period: int
    unit: str | None = None
    year: int | None = None
    day: int | None = None
    across: bool = False
    crossed: bool = False
    span: tuple[int, int] | None = None
    witness: "TimeColumns | None" = None

    @property
    def columns(self) -> list[int]:
        return [column for column in (self.year, self.period, self.day) if column is not None]


def arrange(table: Table, options: Options) -> tuple[Table, TimeColumns]:
    """The table with one row a period and no other rows, and its time columns."""
    table = dates.written_out(_fill_labels_down(table))
    table = ranges.split(periods.with_years_first(table))
    time = _named_time(table, options) or _time_in_columns(table, options)
    if time is None:
        table, time = _unfold(selection.keep_where(table, options.where), options)
        if options.covariates:
            raise ValueError(f"{table.origin} has periods as headers: {_COVARIATES_NEED}.")
        return table, time
    table = selection.keep_where(_fill_years_down(table, time), options.where)
    table = table if options.line_list else data_rows(table, time.columns)
    whole = _whole_periods(table)
    dated = [column for column in whole if table.share(column, dates.is_date) > 0.6]
    coded = [TimeColumns(column, "week") for column in whole if column not in dated]
    numbered = _year_and_number(table, options)
    by_number = [numbered] if numbered and numbered.unit in ("week", "month") else coded
    others = by_number if time.period in dated else [TimeColumns(column) for column in dated]
    witness = next((each for each in others if _in_step(table, time.columns, each.columns)), None)
    return table, replace(time, span=ranges.span(table, dated), witness=witness)


def _fill_labels_down(table: Table) -> Table:
    """Give a place or group that is written once, as in merged cells, to the rows below it."""
    named = [*table.with_role("place"), *table.with_role("group")]
    for column in named + [0] * (table.share(0, words.is_datum) == 0 and 0 not in named):
        written = table.cells[:, column] != ""
        if written.all() or not written[0]:
            continue
        labels = pd.Series(table.cells[written, column])
        source = np.maximum.accumulate(np.where(written, np.arange(len(written)), 0))
        if (labels != labels.shift()).all() and written.mean() <= (0.5 if column in named else 0.1):
            cells = table.cells.copy()
            cells[:, column] = cells[source, column]
            table = replace(table, cells=cells)
    return table


def holds_periods(table: Table, column: int) -> bool:
    """Whether a column's cells are whole periods: dates, or codes such as 2024-W03."""
    # Seasons such as 2009/10 look like months, but only one month a year looks like a season.
    if table.share(column, first_year) > 0.6:
        return False
    if table.share(column, lambda cell: dates.is_date(cell) or periods.is_coded(cell)) > 0.6:
        return True
    named = words.role(table.headers[column]) in ("date", "week", "month")
    return named and table.share(column, dates.is_serial) > 0.6


def year_column(table: Table, name: str | None) -> int | None:
    if name is not None:
        return table.find(name, "year")
    named = [c for c in table.with_role("year") if table.share(c, words.is_datum) > 0.5]
    # Beside a calendar year, a season's label adds nothing.
    named.sort(key=lambda column: "season" in table.headers[column].lower())
    unnamed = [column for column in table.columns if not table.headers[column]]
    by_content = (c for c in [*unnamed, 0] if table.share(c, periods.is_year) > 0.6)
    return named[0] if named else next(by_content, None)


def _named_time(table: Table, options: Options) -> TimeColumns | None:
    if options.date is not None:
        column = table.find(options.date, "date")
        return TimeColumns(column, _unit_of(table, column))
    for unit, name in (("week", options.week), ("month", options.month)):
        if name is not None:
            column = table.find(name, unit)
            if holds_periods(table, column):
                return TimeColumns(column, unit)
            if (year := year_column(table, options.year)) is None:
                raise ValueError(
                    f"{table.origin}: `{unit}=` needs a column of years. Set `year=` to one of "
                    f"{table.listing(table.columns)}."
                )
            return TimeColumns(column, unit, year)
    return None


def _unit_of(table: Table, column: int) -> str | None:
    header = table.headers[column].lower()
    return next((unit for unit in ("week", "month") if unit in header), None)


def _time_in_columns(table: Table, options: Options) -> TimeColumns | None:
    numbered = _year_and_number(table, options)
    if numbered and options.year is not None:
        return numbered
    # The date of a release is the period only if there is no other.
    whole = _whole_periods(table)
    if not whole and not numbered:
        whole = [column for column in table.with_role("release") if holds_periods(table, column)]
    # Dates say more than codes do: they carry the table's own weekday.
    whole = [c for c in whole if table.share(c, dates.is_date) > 0.6] or whole
    # A date that never changes, such as that of the download, is no period.
    whole = [c for c in whole if len(set(table.cells[:, c]) - {""}) > 1] or whole[: not numbered]
    span = ranges.span(table, whole)
    if len(whole) > 1 and numbered:
        whole = [c for c in whole if _in_step(table, numbered.columns, [c])]
        if numbered.unit != "week" or not whole:
            return numbered
        # A numbered week is dated by its last day.
        whole = [span[1] if span and span[1] in whole else whole[0]]
    if span and len(whole) == 2:
        whole = [ranges.dating(table, *span)]
    if len(whole) > 1:
        raise ValueError(
            f"{table.origin} has several columns of dates. Set `date=` to one of "
            f"{table.listing(whole)}."
        )
    return TimeColumns(whole[0], _unit_of(table, whole[0])) if whole else numbered


def _whole_periods(table: Table) -> list[int]:
    return [c for c in table.columns if _may_be_time(table, c) and holds_periods(table, c)]


def _may_be_time(table: Table, column: int) -> bool:
    """A population of 200,103 is no week."""
    role = words.role(table.headers[column])
    if role in ("date", "week", "month", "quarter", "day"):
        return True
    if role is not None or words.names_cases(table.headers[column]):
        return False
    return column == 0 or table.share(column, numbers.is_number) < 0.5


def _in_step(table: Table, these: list[int], those: list[int]) -> bool:
    """Whether two sets of columns name the same periods, but for a few slips."""
    table = table.take(each(words.is_datum, table.cells[:, those[0]], bool))
    groups = (table.groups(columns) for columns in (these, those, these + those))
    one, other, both = (codes.max(initial=0) + 1 for codes in groups)
    return bool(min(one, other) >= 0.95 * both)


def _year_and_number(table: Table, options: Options) -> TimeColumns | None:
    year = year_column(table, options.year)
    if year is None:
        return None
    found = [
        TimeColumns(column, unit, year)
        for unit in _UNITS
        for column in table.with_role(unit)
        if column != year and not holds_periods(table, column)
    ]
    months, days = [time for time in found if time.unit == "month"], table.with_role("day")
    if months and days:
        return replace(months[0], day=days[0])
    # Of two week columns, the one that counts from January goes with a calendar year.
    found.sort(key=lambda time: "season" in table.headers[time.period].lower())
    return found[0] if found else None


def _fill_years_down(table: Table, time: TimeColumns) -> Table:
    """Give a year that is written once, as in merged cells, to the periods that follow it."""
    if time.year is None or (table.cells[:, time.year] != "").all():
        return table
    cells = table.cells.copy()
    points = each(lambda cell: periods.point(cell)[0], cells[:, time.period], int)
    for row in np.flatnonzero(cells[1:, time.year] == "") + 1:
        if points[row] > points[row - 1] > 0:
            cells[row, time.year] = cells[row - 1, time.year]
    return replace(table, cells=cells)


def data_rows(table: Table, time: list[int]) -> Table:
    """Drop totals and footnotes. Any other row stays, to be read or refused."""
    keys = table.cells[:, time]
    timelike = each(lambda cell: words.is_datum(cell) or periods.point(cell)[0] > 0, keys, bool)
    dated = np.asarray(timelike.all(axis=1))
    if not dated.any():
        table.refuse(~timelike[:, 0], time[0], "is not a period. Name the time with `date=`.")
        table.refuse(~timelike[:, -1], time[-1], "is not a period. Name the time with `date=`.")
    others = np.delete(table.cells[~dated], time, axis=1)
    has_numbers, total = np.zeros((2, len(dated)), bool)
    has_numbers[~dated] = each(words.is_datum, others, bool).any(axis=1)
    total[~dated] = each(words.is_total, table.cells[~dated], bool).any(axis=1)
    below = np.arange(len(dated)) > np.flatnonzero(dated)[-1]
    mistyped = each(lambda cell: cell[:2].isdigit(), keys, bool).any(axis=1)
    comment = each(lambda cell: cell.startswith("#"), table.cells[:, 0], bool) & ~dated
    left_out = has_numbers & ~comment & (total | (below & ~mistyped))
    if left_out.any():
        logger.warning(
            "Left out %s with no period, such as a total; the first is row %d.",
            words.counted(left_out.sum(), "row"),
            table.rows[left_out][0],
        )
    table = table.take(dated | (has_numbers & ~left_out & ~comment))
    _refuse_overflow(table)
    return table


def _refuse_overflow(table: Table) -> None:
    """An unquoted 1,234 splits in two, and would otherwise be read as 1."""
    named = [column for column in table.columns if table.headers[column]]
    for column in table.columns[named[-1] + 1 :] if named else ():
        table.refuse(
            each(numbers.is_number, table.cells[:, column], bool),
            column,
            "lies beyond the last header. Quote numbers that have commas, or name the column.",
        )


def _unfold(table: Table, options: Options) -> tuple[Table, TimeColumns]:
    """Make one row a period from a table whose headers are points, years or dates."""
    table = replace(table, headers=[_FOOTNOTE.sub("", header) for header in table.headers])
    headers = dict(enumerate(table.headers))
    years = [column for column, header in headers.items() if periods.is_year(header)]
    whole = [c for c, h in headers.items() if dates.is_date(h) or periods.is_coded(h)]
    whole = whole or [column for column, header in headers.items() if ranges.is_range(header)]
    points = [c for c, h in headers.items() if periods.point(h)[0] >= 0 and c not in years]
    new = len(table.headers)
    if len(years) >= _FEWEST_ACROSS - 1 and len(years) >= len(whole):
        named = [(column, unit) for unit in _UNITS for column in table.with_role(unit)]
        column, unit = named[0] if named else (0, _unit_across(table.cells[:, 0].tolist()))
        long = melt(data_rows(table, [column]), years, "year")
        return long, TimeColumns(
            column - sum(c < column for c in years), unit, new - len(years), crossed=True
        )
    if len(whole) >= _FEWEST_ACROSS:
        long, column = ranges.split(melt(table, whole, "date")), new - len(whole)
        return long, TimeColumns(
            column, span=ranges.span(long, [column, *long.columns[column + 2 :]])
        )
    year = year_column(table, options.year)
    if len(points) >= _FEWEST_ACROSS and year is not None:
        unit = _unit_across([headers[column] for column in points])
        long = melt(data_rows(table, [year]), points, unit)
        year -= sum(column < year for column in points)
        return long, TimeColumns(new - len(points), unit, year, across=True, crossed=True)
    raise ValueError(
        f"{table.origin} has no column of dates, nor of years and weeks or months. Name them with "
        f"`date=`, or `year=` and `week=` or `month=`. Its columns are {table.listing(headers)}."
    )


def _unit_across(labels: list[str]) -> str:
    points = [point for point in map(periods.point, labels) if point[0] > 0]
    named = next((unit for _, unit in points if unit), None)
    return named or _UNIT_OF_WIDTH.get(max((number for number, _ in points), default=0), "point")


def melt(table: Table, across: list[int], name: str) -> Table:
    """A row for each cell of the columns `across`: the other columns, its header, and itself."""
    kept = sorted(set(table.columns) - set(across))
    limits.check_table(table.origin, cells=len(table.rows) * len(across) * len(kept))
    cells = np.column_stack(
        [
            np.repeat(table.cells[:, kept], len(across), axis=0),
            np.tile(np.array(table.headers, object)[across], len(table.rows)),
            table.cells[:, across].ravel(),
        ]
    )
    headers = [table.headers[column] for column in kept] + [name, "count"]
    return replace(table, headers=headers, cells=cells, rows=np.repeat(table.rows, len(across)))
