"""Periods written as numbers and labels: 202403, 2024-W03, 2024Q1, 1990/1991, "week 3"."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from jaxfts.data import calendars
from jaxfts.data.calendars import Calendar
from jaxfts.data.reading import words
from jaxfts.data.reading.dates import YEARS
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger

UNKNOWN = -1
_NUMBERED = re.compile(rf"({words.UNIT}|x)?[ ._-]?(\d{{1,6}})")
_WEEK_AND_YEAR = re.compile(r"(\d\d?)[/.-](\d{4})")
_WEEK_ENDS = {
    "mmwr": [calendars.SATURDAY],
    "iso": [calendars.SUNDAY],
    "date": [5, 6, 0, 1, 2, 3, 4],
} | {rule: [0] for rule in calendars.JANUARY_WEEKS}


def _bare(cell: str) -> str:
    """Lower case, and without what a spreadsheet's number format adds to a whole number."""
    bare = re.sub(r"[.,]00?$", "", cell.lower())
    if re.fullmatch(r"\d(\.\d+)?e\+?0?\d", bare) and float(bare).is_integer():
        return str(int(float(bare)))
    return re.sub(r"\D", "", bare) if re.fullmatch(r"\d{1,3}[ ,.'’]\d{3}", bare) else bare


def season_year(cell: str) -> int:
    """1990 for "1990", "1990/1991" or "1990-91"."""
    bare = _bare(cell)
    return int(bare) if re.fullmatch(r"\d{1,6}", bare) else calendars.first_year(cell) or UNKNOWN


def is_year(cell: str) -> bool:
    return season_year(cell) in YEARS


def point(cell: str) -> tuple[int, str | None]:
    """The number in "3", "W03" or "March", and the unit if the cell gives it away."""
    if match := _NUMBERED.fullmatch(_bare(cell)):
        return int(match[2]), words.UNITS.get(match[1])
    month = words.month_number(cell)
    return (month, "month") if month else (UNKNOWN, None)


def coded(cell: str) -> tuple[int, int, str | None]:
    """The year, number and unit (if given) of a period such as 202403 or 2024-W03."""
    bare = _bare(cell)
    match = next(filter(None, (code.fullmatch(bare) for code in words.CODES)), None)
    if match and not re.fullmatch(r"\d{5}", bare):
        return int(match["year"]), int(match["number"]), words.UNITS.get(match["unit"])
    return UNKNOWN, UNKNOWN, None


def is_coded(cell: str) -> bool:
    year, number, _ = coded(cell)
    return year in YEARS and 1 <= number <= calendars.MOST_POINTS["week"]


def with_years_first(table: Table) -> Table:
    """Write 03/2024 as 2024-03 in a column whose numbers are too high for months."""

    def number(cell: str) -> int:
        return int(match[1]) if (match := _WEEK_AND_YEAR.fullmatch(cell)) else 0

    for column in table.columns:
        is_named = column == 0 or words.role(table.headers[column]) in ("week", "date")
        if is_named and table.share(column, lambda cell: 12 < number(cell) <= 53) > 0.5:
            cells = table.cells.copy()
            cells[:, column] = each(partial(_WEEK_AND_YEAR.sub, r"\2-\1"), cells[:, column], object)
            return replace(table, cells=cells)
    return table


def read_coded(table: Table, column: int, unit: str | None) -> tuple[np.ndarray, np.ndarray, str]:
    """The years, numbers and unit of a column of coded periods."""
    cells = table.cells[:, column]
    table.refuse(~each(is_coded, cells, bool), column, "is not a period like the others.")
    years, numbers = each(lambda cell: coded(cell)[:2], cells, int).T
    unit = coded(cells[0])[2] or unit
    if unit is None and (numbers > 12).mean() > 0.1:
        unit = "week"
    if unit is None and years.min() == years.max():
        problem = "could be a week or a month. Name the column with `week=` or `month=`."
        table.refuse(numbers > 0, column, problem)
    return years, numbers, unit or "month"


def dates_in(calendar: Calendar, years: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The date of each numbered period of a season; NaT for a week 53 that it lacks."""
    distinct, index = np.unique(years, return_inverse=True)
    return calendar.dates(distinct)[index, numbers - 1]


def week_calendar(
    years: np.ndarray, weeks: np.ndarray, chosen: str | None, usual: str, start: int = 1
) -> Calendar:
    """The calendar chosen or the usual one, unless only another has the table's weeks 53."""
    rules = [chosen] if chosen else list(dict.fromkeys([usual, *calendars.WEEK_RULES]))
    long = np.unique(years[weeks == calendars.MOST_POINTS["week"]])
    if not chosen and len(long) > 1 and np.isin(np.unique(years)[1:-1], long).all():
        rules.append("january")
    options = [Calendar("week", start, day, rule) for rule in rules for day in _WEEK_ENDS[rule]]
    fitting = (option for option in options if not np.isnat(option.dates(long)[:, -1]).any())
    calendar = next(fitting, options[0])
    if not chosen and calendar.weeks != usual:
        logger.warning(
            "The years with a week 53 fit the %s calendar and not %s, so it was used.",
            calendar.weeks,
            usual,
        )
    return calendar


def week_years(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Mend the year of a week around New Year that took it from a date, as rows in order show.

    So 2020-52, 2021-53, 2021-01 has week 53 of 2020, and 2019-52, 2019-01, 2020-02 week 1 of 2020.
    """
    opens = np.append(True, (np.diff(years) != 0) | (np.diff(weeks) != 0))
    year, week = years[opens], weeks[opens]
    if (np.diff(week) == -1).sum() > len(week) / 2:
        return week_years(years[::-1], weeks[::-1])[::-1]
    if (np.diff(week) == 1).sum() <= len(week) / 2:
        return years
    year_before, year_after = np.append(year[0], year[:-1]), np.append(year[1:], year[-1] + 1)
    week_before, week_after = np.append(0, week[:-1]), np.append(week[1:], 2)
    late = (week >= 52) & (year_before == year - 1) & (week_before == week - 1)
    late[0] = week[0] >= 52 and week_after[0] == 1 and year_after[0] == year[0]
    early = (week == 1) & (week_before >= 52) & (year_before == year) & ~np.append(False, late[:-1])
    early[0] = week[0] == 1
    early &= (week_after == 2) & (year_after == year + 1)
    if late.any() or early.any():
        logger.warning(
            "%s at New Year had the year of a date, and went with the weeks around.",
            words.counted((late | early).sum(), "week"),
        )
    return (year - late + early)[np.cumsum(opens) - 1]


def start_number(season_start: int | str, unit: str) -> int:
    """`Calendar.start` for a week's number (weekly data), a month's number, or a month's name."""
    number, named_unit = point(str(season_start).strip())
    given = named_unit or ("week" if unit == "week" else "month")
    if (
        given not in (unit, "month")
        or given == "quarter"
        or not 1 <= number <= (52 if given == "week" else 12)
    ):
        allowed = "a week from 1 to 52" if unit == "week" else "a month from 1 to 12"
        raise ValueError(
            f"`season_start=` must be {allowed} or the name of a month; got {season_start!r}."
        )
    if given == unit or unit == "quarter":
        return number
    common_year = np.array(calendars.COMMON_YEAR)
    days = calendars.month_start(common_year, number) - calendars.month_start(common_year, 1)
    return int(days.astype(int)) + 1 if unit == "day" else round(int(days.astype(int)) / 7) + 1
