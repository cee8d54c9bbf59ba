"""Which columns hold the time, and which rows hold data."""

from dataclasses import dataclass, replace

import numpy as np

from jaxfts.data.calendars import first_year
from jaxfts.data.reading import dates, limits, numbers, periods, words
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger

_UNITS = ("week", "month", "quarter", "point")
_UNIT_OF_WIDTH = {4: "quarter", 12: "month", 52: "week", 53: "week"}
_FEWEST_ACROSS = 3


@dataclass(frozen=True)
class TimeColumns:
    """`period` holds whole periods or, beside a `year`, their numbers within it."""

    period: int
    unit: str | None = None
    year: int | None = None
    day: int | None = None
    across: bool = False

    @property
    def columns(self) -> list[int]:
        return [column for column in (self.year, self.period, self.day) if column is not None]


def arrange(table: Table, options: Options) -> tuple[Table, TimeColumns]:
    """The table with one row a period and no other rows, and its time columns."""
    time = _named_time(table, options) or _time_in_columns(table, options)
    if time is None:
        return _unfold(table, options)
    table = _fill_years_down(table, time)
    return data_rows(table, time.columns), time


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
    whole = [c for c in table.columns if _may_be_time(table, c) and holds_periods(table, c)]
    # Dates say more than codes do: they carry the table's own weekday.
    whole = [c for c in whole if table.share(c, dates.is_date) > 0.6] or whole
    # A date that never changes, such as that of the download, is no period.
    whole = [c for c in whole if len(set(table.cells[:, c]) - {""}) > 1] or whole[: not numbered]
    if len(whole) == 1 or (whole and not numbered and _in_step(table, whole)):
        return TimeColumns(whole[0], _unit_of(table, whole[0]))
    if whole and not numbered:
        raise ValueError(
            f"{table.origin} has several columns of dates. Set `date=` to one of "
            f"{table.listing(whole)}."
        )
    return numbered


def _may_be_time(table: Table, column: int) -> bool:
    """A population of 200,103 is no week."""
    role = words.role(table.headers[column])
    if role in ("date", "week", "month", "quarter", "day"):
        return True
    if role is not None or words.names_cases(table.headers[column]):
        return False
    return column == 0 or table.share(column, numbers.is_number) < 0.5


def _in_step(table: Table, columns: list[int]) -> bool:
    """Whether the columns name the same periods, as a week's first and last days do."""
    dated = table.cells[each(words.is_datum, table.cells[:, columns[0]], bool)][:, columns]
    together = len({tuple(row) for row in dated})
    spans = all(any(w in table.headers[c].lower() for w in ("start", "end")) for c in columns)
    return spans and all(len(set(cells)) == together for cells in dated.T)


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
    headers = dict(enumerate(table.headers))
    years = [column for column, header in headers.items() if periods.is_year(header)]
    whole = [c for c, h in headers.items() if dates.is_date(h) or periods.is_coded(h)]
    points = [c for c, h in headers.items() if periods.point(h)[0] >= 0 and c not in years]
    new = len(table.headers)
    if len(years) >= _FEWEST_ACROSS - 1 and len(years) >= len(whole):
        named = [(column, unit) for unit in _UNITS for column in table.with_role(unit)]
        column, unit = named[0] if named else (0, _unit_across(table.cells[:, 0].tolist()))
        long = melt(data_rows(table, [column]), years, "year")
        return long, TimeColumns(column - sum(c < column for c in years), unit, new - len(years))
    if len(whole) >= _FEWEST_ACROSS:
        return melt(table, whole, "date"), TimeColumns(new - len(whole))
    year = year_column(table, options.year)
    if len(points) >= _FEWEST_ACROSS and year is not None:
        unit = _unit_across([headers[column] for column in points])
        long = melt(data_rows(table, [year]), points, unit)
        year -= sum(column < year for column in points)
        return long, TimeColumns(new - len(points), unit, year, across=True)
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
