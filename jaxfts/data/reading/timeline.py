"""Where each row falls: its season, and its point in that season."""

from dataclasses import dataclass, replace

import numpy as np

from jaxfts.data import calendars
from jaxfts.data.calendars import MOST_POINTS, Calendar
from jaxfts.data.reading import dates, periods, words
from jaxfts.data.reading.layout import TimeColumns
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger


@dataclass(frozen=True)
class Timeline:
    """For each row, the year in which its season starts, and its position from 0.

    The position is -1 for a week 53 that the calendar lacks. Undated periods have no calendar.
    """

    years: np.ndarray
    positions: np.ndarray
    unit: str
    calendar: Calendar | None
    spans_years: bool = False

    @property
    def width(self) -> int:
        return MOST_POINTS[self.unit] if self.calendar else int(self.positions.max()) + 1

    def take(self, rows: np.ndarray) -> "Timeline":
        return replace(self, years=self.years[rows], positions=self.positions[rows])

    def labels(self, years: np.ndarray) -> np.ndarray:
        if self.calendar:
            return self.calendar.labels(years)
        return np.array([f"{year}/{year + 1}" for year in years]) if self.spans_years else years


def read_timeline(table: Table, time: TimeColumns, options: Options) -> Timeline:
    if options.calendar is None:
        options = replace(options, calendar=_own_weeks(table, time, options))
    if time.year is not None:
        years = _read_years(table, time.year, options)
        if time.day is not None:
            return _from_dates(table, time.day, _join_date(table, time, years), options)
        return _from_numbers(table, time, time.year, years, options)
    if table.share(time.period, periods.is_coded) > 0.5:
        years, numbers, unit = periods.read_coded(table, time.period, time.unit)
        dates.refuse_strays(table, time.period, years, options.absent_as_zero)
        years = periods.week_years(years, numbers) if unit == "week" else years
        return _from_calendar_numbers(table, time.period, years, numbers, unit, options)
    days = dates.read_dates(table, time.period, options.dayfirst)
    dates.refuse_strays(table, time.period, calendars.year_of(days), options.absent_as_zero)
    return _from_dates(table, time.period, days, options)


def _own_weeks(table: Table, time: TimeColumns, options: Options) -> str | None:
    """The rule for weeks that the table shows, by having both dates and numbers, or first days."""
    if time.witness is None:
        if time.span is None or time.period != time.span[1]:
            return None
        first = dates.read_dates(table, time.span[0], options.dayfirst, quiet=True)
        return "iso" if (calendars.weekday(first) == calendars.MONDAY).all() else None
    by_date = table.share(time.period, dates.is_date) > 0.6
    dated, numbered = (time, time.witness) if by_date else (time.witness, time)
    table = table.take(each(dates.is_date, table.cells[:, dated.period], bool))
    days = dates.read_dates(table, dated.period, options.dayfirst, quiet=True)
    given = _read_points(table, numbered.period)
    if numbered.unit == "month":
        wrong_month = (given > 0) & (calendars.month_of(days) != given)
        _note_disagreement(table, dated, numbered, time, wrong_month)
    if numbered.unit == "month" or dates.unit_of(np.unique(days)) != "week":
        return None
    if numbered.year is None:
        given = each(lambda cell: periods.coded(cell)[1], table.cells[:, numbered.period], int)
    day = dates.commonest(calendars.weekday(days))
    if (calendars.weekday(days) != day).mean() > 0.1:
        return None
    rules = dict.fromkeys([dates.USUAL_WEEKS.get(day, "date"), *calendars.WEEK_RULES])
    wrong = {
        rule: (given > 0) & (Calendar("week", day=day, weeks=rule).locate(days)[1] + 1 != given)
        for rule in rules
    }
    rule = min(wrong, key=lambda each: wrong[each].sum())
    _note_disagreement(table, dated, numbered, time, wrong[rule])
    return rule if wrong[rule].mean() < 0.1 and (by_date or rule != "date") else None


def _note_disagreement(
    table: Table, dated: TimeColumns, numbered: TimeColumns, used: TimeColumns, wrong: np.ndarray
) -> None:
    if wrong.any() and "season" not in table.headers[numbered.period].lower():
        logger.warning(
            "%r and %r disagree in %s under every calendar, first in row %d; %r was used.",
            table.name(dated.period),
            table.name(numbered.period),
            words.counted(wrong.sum(), "row"),
            table.rows[wrong][0],
            table.name(used.period),
        )


def _read_years(table: Table, column: int, options: Options) -> np.ndarray:
    years = each(periods.season_year, table.cells[:, column], int)
    # Seasons may simply be numbered 1, 2, 3.
    numbered = "season" in table.headers[column].lower() and np.median(years) < dates.YEARS.start
    invalid = years < 0 if numbered else (years < dates.YEARS.start) | (years >= dates.YEARS.stop)
    table.refuse(invalid, column, "is not a year such as 1990 or 1990/1991. Correct it.")
    dates.refuse_strays(table, column, years, options.absent_as_zero)
    return years


def _read_points(table: Table, column: int) -> np.ndarray:
    return each(lambda cell: periods.point(cell)[0], table.cells[:, column], int)


def _refuse_out_of_range(table: Table, column: int, numbers: np.ndarray, unit: str) -> None:
    most = MOST_POINTS.get(unit)
    allowed = f"from 1 to {most}" if most else "counted from 1"
    outside = (numbers < 1) | (numbers > (most or np.inf))
    table.refuse(outside, column, f"is not a {unit} {allowed}. Correct it.")


def _join_date(table: Table, time: TimeColumns, years: np.ndarray) -> np.ndarray:
    assert time.day is not None
    months, days = _read_points(table, time.period), _read_points(table, time.day)
    _refuse_out_of_range(table, time.period, months, "month")
    joined = calendars.month_start(years, months) + (days - 1) * calendars.DAY
    table.refuse(calendars.day_of(joined) != days, time.day, "is not a day of that month.")
    return joined


def _from_dates(table: Table, column: int, days: np.ndarray, options: Options) -> Timeline:
    days, calendar = dates.find_calendar(table, column, days, options.calendar)
    return _place(days, calendar, options.season_start)


def _place(days: np.ndarray, calendar: Calendar, season_start: int | str | None) -> Timeline:
    if season_start is not None:
        start = periods.start_number(season_start, calendar.unit)
        if calendar.unit == "quarter":
            # The season opens with the first of the table's own quarters from that month on.
            start = (start + (calendar.start - start) % 3 - 1) % 12 + 1
        calendar = replace(calendar, start=start)
    lacking = np.isnat(days)
    years, positions = calendar.locate(np.where(lacking, days[lacking.argmin()], days))
    return Timeline(years, np.where(lacking, -1, positions), calendar.unit, calendar)


def _usual_weeks(table: Table, column: int) -> str:
    header, cell = words.plain(table.headers[column]), table.cells[0, column].lower()
    if "mmwr" in header or "epi" in header:
        return "mmwr"
    european = header.startswith(("iso", "kw", "kalenderwoche", "woche", "melde"))
    letters = "".join(filter(str.isalpha, cell)) if periods.is_coded(cell) else ""
    lettered = letters in words.UNITS and letters not in words.EPI_WEEKS
    return "iso" if european or lettered else "mmwr"


def _calendar(
    table: Table, column: int, years: np.ndarray, numbers: np.ndarray, unit: str, options: Options
) -> Calendar:
    if unit != "week":
        return Calendar(unit)
    # A row for a week 53 that is empty throughout says nothing of the calendar.
    long = np.flatnonzero(numbers == MOST_POINTS["week"])
    data = each(words.is_datum, table.cells[long], bool).sum(axis=1)
    telling = long[data > (1 if periods.is_coded(table.cells[0, column]) else 2)]
    usual = _usual_weeks(table, column)
    return periods.week_calendar(years[telling], numbers[telling], options.calendar, usual)


def _from_calendar_numbers(
    table: Table, column: int, years: np.ndarray, numbers: np.ndarray, unit: str, options: Options
) -> Timeline:
    """Weeks, months or quarters counted from January of `years`."""
    _refuse_out_of_range(table, column, numbers, unit)
    calendar = _calendar(table, column, years, numbers, unit, options)
    days = periods.dates_in(calendar, years, numbers)
    if np.isnat(days).all():
        table.refuse(np.isnat(days), column, "is a week that its year lacks. Set `calendar=`.")
    return _place(days, calendar, options.season_start)


def _from_numbers(
    table: Table, time: TimeColumns, year: int, years: np.ndarray, options: Options
) -> Timeline:
    unit, column = time.unit or "point", time.period
    numbers = _read_points(table, column)
    _refuse_out_of_range(table, column, numbers, unit)
    spans = table.share(year, calendars.first_year) > 0.5
    if unit == "point" or years.min() < dates.YEARS.start:
        if options.season_start is not None:
            raise ValueError(
                f"{table.origin} has no years and weeks or months for `season_start=`."
            )
        return Timeline(years, numbers - 1, unit, None, spans)
    by_season = spans or time.across or "season" in table.headers[year].lower()
    # A "year" that changes in mid-year, each time from one period to the next, is a season's.
    changes = (
        (np.diff(years) == 1) & (numbers[1:] > 2) & (numbers[1:] < MOST_POINTS.get(unit, 0) - 1)
    )
    by_season |= not time.crossed and bool(
        (changes & (np.diff(numbers) == 1)).sum() >= max(np.ptp(years), 1)
    )
    turn = _first_number(years, numbers, unit) if by_season else None
    of_season = "season" in table.headers[column].lower()
    if turn is None and not spans and not of_season:
        if unit == "week" and not time.crossed:
            years = periods.week_years(years, numbers)
        return _from_calendar_numbers(table, column, years, numbers, unit, options)
    named_months = table.share(column, words.month_number) > 0.5
    if turn is None and options.season_start is not None and not of_season:
        start = periods.start_number(options.season_start, unit)
        # An open season that has its starting week but not those before counts from January.
        last = numbers[years == years.max()]
        opens_late = start in last and not np.isin([start - 1, start - 2], last).any()
        turn = start if unit != "quarter" and (named_months or opens_late) else None
    if turn is None:
        problem = "could lie in either year of its season. Set `season_start=`."
        table.refuse(np.full(len(years), named_months), column, problem)
        return _from_season_numbers(table, column, years, numbers, unit, spans, options)
    if not spans:
        logger.warning("Each season was taken to start in the year that labels it.")
    if options.season_start is None:
        options = replace(options, season_start=3 * turn - 2 if unit == "quarter" else turn)
    return _from_calendar_numbers(table, column, years + (numbers < turn), numbers, unit, options)


def _first_number(years: np.ndarray, numbers: np.ndarray, unit: str) -> int | None:
    """Where a season opens, if its numbers pass New Year as in 40, ..., 52, 1, ..., 39."""
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    if (steps == -1).sum() > (steps == 1).sum():
        years, numbers = years[::-1], numbers[::-1]
    if (np.abs(steps) == 1).sum() > len(steps) / 2:
        turns = ((np.diff(numbers) < 0) & (np.diff(years) == 0)).any()
        openings = numbers[np.unique(years, return_index=True)[1]]
        # The first season may start late, so the later ones decide.
        first = int(openings[1:].min() if len(openings) > 1 else openings[0])
        if turns and first > 1:
            return first
    # Rows in any order still show the turn if a summer is left out, as in 1 to 20 and 40 to 52.
    present = np.unique(numbers)
    gaps = np.diff(present)
    off_season = len(gaps) and gaps.max() > MOST_POINTS[unit] / 4 and (gaps > 1).sum() == 1
    return int(present[gaps.argmax() + 1]) if off_season else None


def _from_season_numbers(
    table: Table,
    column: int,
    years: np.ndarray,
    numbers: np.ndarray,
    unit: str,
    spans: bool,
    options: Options,
) -> Timeline:
    """Periods counted from the season's start, which have dates only if that start is given."""
    if options.season_start is None:
        logger.warning(
            "%r was read as the %s of the season, undated; `season_start=` gives it dates.",
            table.name(column),
            unit,
        )
        return Timeline(years, numbers - 1, unit, None, spans)
    if "season" not in table.headers[column].lower():
        logger.warning(
            "%r was read as the %s of the season, not the year.", table.name(column), unit
        )
    start = periods.start_number(options.season_start, unit)
    calendar = replace(_calendar(table, column, years, numbers, unit, options), start=start)
    lacking = np.isnat(periods.dates_in(calendar, years, numbers))
    return Timeline(years, np.where(lacking, -1, numbers - 1), unit, calendar)
