"""Rows of unequal periods: years among months, or places that report by another calendar."""

import numpy as np

from jaxfts.data import calendars
from jaxfts.data.reading import dates, periods, words
from jaxfts.data.reading.layout import TimeColumns
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger

_UNITS = ("day", "week", "month", "quarter", "year")
# The most days in each but the last. A year's last week may take in a few more than seven.
_LONGEST = (1, 13, 45, 135)
_NAMED = dict(zip(_UNITS, range(5), strict=True))
_NAMED |= {"daily": 0, "weekly": 1, "monthly": 2, "quarterly": 3, "yearly": 4, "annual": 4}
_LEAST_DATES = 12
_YEAR = _UNITS.index("year")
# The number of the week or month under which a year's undated cases are filed.
_UNKNOWN = 99
_WHOLE_YEAR = frozenset({"", "year", "yearly", "annual", "unknown", str(_UNKNOWN)})


def rows_of_one_period(
    table: Table, time: TimeColumns, wanted: np.ndarray, options: Options
) -> np.ndarray:
    """The rows to keep: those whose period is the usual one among the rows `wanted`."""
    units = _written_units(table, time, options.dayfirst)
    units = _stated_units(table, time, options) if units is None else units
    if units is not None and (units != units[0]).any():
        usual = dates.commonest(units[wanted])
        if (odd := wanted & (units != usual)).any():
            logger.warning(
                "Left out %s that cover another period than a %s; the first is row %d.",
                words.counted(odd.sum(), "row"),
                _UNITS[usual],
                table.rows[odd][0],
            )
        kept = units == usual
    else:
        kept = np.ones(len(wanted), bool)
    if wanted.all() or time.year is not None or table.share(time.period, periods.is_coded) > 0.5:
        return kept
    days = dates.read_dates(table.take(kept), time.period, options.dayfirst, quiet=True)
    own, every = np.unique(days[wanted[kept]]), np.unique(days)
    unit = dates.unit_of(own)
    if len(own) < _LEAST_DATES or unit is None:
        return kept
    other_weekdays = unit == "week" and len(set(calendars.weekday(every))) > 1
    return kept & wanted if unit != dates.unit_of(every) or other_weekdays else kept


def _written_units(table: Table, time: TimeColumns, dayfirst: bool | None) -> np.ndarray | None:
    """Each row's period as an index into `_UNITS`, if the cells are written in several forms."""
    cells = table.cells[:, time.period]
    if time.year is not None:
        yearly = each(lambda cell: cell.lower() in _WHOLE_YEAR, cells, bool)
        if time.unit not in _UNITS or yearly.sum() < 2 or yearly.mean() > 0.5:
            return None
        return np.where(yearly, _YEAR, _UNITS.index(time.unit))

    def unit(cell: str) -> int:
        _, number, name = periods.coded(cell)
        is_year = len(cell) == 4 and periods.is_year(cell)
        return _YEAR if is_year or (name and number == _UNKNOWN) else _NAMED.get(name or "", -1)

    units = each(unit, cells, int)
    if (units == units[0]).all():
        return None
    if (bare := units < 0).any():
        numbers = each(lambda cell: periods.coded(cell)[1], cells[bare], int)
        found = "month" if numbers.max() <= 12 else "week"
        if numbers.min() < 0:
            if not each(dates.is_date, cells[bare], bool).all():
                return None
            days = dates.read_dates(table.take(bare), time.period, dayfirst, quiet=True)
            found = dates.unit_of(np.unique(days)) or ""
        if not found:
            return None
        units[bare] = _NAMED[found]
    return units


def _stated_units(table: Table, time: TimeColumns, options: Options) -> np.ndarray | None:
    """Each row's period as an index into `_UNITS`, from its two dates or a column that names it."""
    if time.span is not None:
        if not each(dates.is_date, table.cells[:, list(time.span)], bool).all():
            return None
        start, end = (dates.read_dates(table, c, options.dayfirst, quiet=True) for c in time.span)
        days = (end - start).astype(int) + 1
        # An end may be the next period's start, and the 53rd week from 1 January has a day or two.
        units = np.searchsorted(_LONGEST, days - (days == 2))
        stub = (units == 0) & (calendars.day_of(start) >= 30) & (calendars.month_of(start) == 12)
        return np.where(stub & (dates.commonest(units) == 1), 1, units)
    for column in table.columns:
        if table.share(column, lambda cell: cell.lower() in _NAMED) == 1:
            units = each(lambda cell: _NAMED.get(cell.lower(), -1), table.cells[:, column], int)
            return units if units.min() >= 0 else None
    return None
