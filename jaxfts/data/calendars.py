"""Calendars: which dates make up a season, and what follows the last one."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

DAY = np.timedelta64(1, "D")
NO_DATE = np.datetime64("NaT", "D")
MOST_POINTS = {"day": 366, "week": 53, "month": 12, "quarter": 4}
WEEK_RULES = ("mmwr", "iso", "date")
# Weeks that restart each 1 January. Of 52, the last takes in the year's spare day or two.
JANUARY_WEEKS = {"january": 53, "january52": 52}
MONDAY, SATURDAY, SUNDAY = 0, 5, 6
LAST_OF_MONTH = 31
_EPOCH_YEAR, _EPOCH_WEEKDAY = 1970, 3
COMMON_YEAR = 2001  # any year of 365 days
SHORTEST_MONTH = 28
_SPAN_LABEL = re.compile(r"(\d{4})(\s*[/_–-]\s*)(\d{4}|\d{2})")


@dataclass(frozen=True)
class Calendar:
    """A rule that gives the dates of the season that starts in any year.

    `start` is the season's first week, first month (for months and quarters), or first day
    counted in a year of 365. `day` is the weekday that dates a week (Monday is 0), or the day
    that dates a month. `weeks` says to which year a week belongs: under "mmwr" (Sunday to
    Saturday) and "iso" (Monday to Sunday) that of its middle day, under "date" that of its date.
    Under `JANUARY_WEEKS` a week has no weekday, and `day` counts from its first day.
    """

    unit: str
    start: int = 1
    day: int = 1
    weeks: str = "date"

    def first_dates(self, years: np.ndarray) -> np.ndarray:
        """The date of the first point of the season that starts in each year."""
        if self.weeks in JANUARY_WEEKS:
            return self._january_dates(years, self.start - 1)
        if self.unit == "week":
            earliest = month_start(years, 1) + (7 * (self.start - 1) - self._days_to_middle()) * DAY
            return earliest + (self.day - weekday(earliest)) % 7 * DAY
        if self.unit == "day":
            date = (month_start(np.array(COMMON_YEAR), 1) + (self.start - 1) * DAY).item()
            return month_start(years, date.month) + (date.day - 1) * DAY
        return day_of_month(years, self.start, self.day)

    def dates(self, years: np.ndarray) -> np.ndarray:
        """Seasons by points; NaT pads a season that has no 53rd week or 366th day."""
        years = np.asarray(years)[:, None]
        steps = np.arange(MOST_POINTS[self.unit])
        if self.unit in ("month", "quarter"):
            return day_of_month(years, self.start + steps * (12 // len(steps)), self.day)
        if weeks := JANUARY_WEEKS.get(self.weeks):
            grid = self._january_dates(years, self.start - 1 + steps)
            return np.where(steps < weeks, grid, NO_DATE)
        grid = self.first_dates(years) + steps * (7 if self.unit == "week" else 1) * DAY
        return np.where(grid < self.first_dates(years + 1), grid, NO_DATE)

    def locate(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of the calendar's dates, its season's first year and its position from 0."""
        years = year_of(dates) + 1
        # A late season, or an ISO week dated in January, can start two years before this guess.
        for _ in range(2):
            years = years - (dates < self.first_dates(years))
        first = self.first_dates(years)
        if self.unit in ("month", "quarter"):
            months = (dates.astype("M8[M]") - first.astype("M8[M]")).astype(int)
            return years, months // (12 // MOST_POINTS[self.unit])
        if weeks := JANUARY_WEEKS.get(self.weeks):
            week = np.minimum(day_of_year(dates) // 7, weeks - 1)
            return years, (week - self.start + 1) % weeks
        return years, (dates - first).astype(int) // (7 if self.unit == "week" else 1)

    def labels(self, years: np.ndarray) -> np.ndarray:
        """The year for a calendar-year season, and "1990/1991" for one that spans two."""
        if self.start <= (3 if self.unit == "quarter" else 1):
            return np.asarray(years)
        return np.array([f"{year}/{year + 1}" for year in years])

    def from_january(self) -> "Calendar":
        """The same periods, with seasons that are calendar years."""
        return replace(self, start=(self.start - 1) % 3 + 1 if self.unit == "quarter" else 1)

    def _january_dates(self, years: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        later, week = np.divmod(steps, JANUARY_WEEKS[self.weeks])
        dates = month_start(years + later, 1) + (7 * week + self.day) * DAY
        return np.minimum(dates, month_start(years + later + 1, 1) - DAY)

    def _days_to_middle(self) -> int:
        if self.weeks == "date":
            return 0
        first_weekday = SUNDAY if self.weeks == "mmwr" else MONDAY
        return 3 - (self.day - first_weekday) % 7


def year_of(dates: np.ndarray) -> np.ndarray:
    return dates.astype("M8[Y]").astype(int) + _EPOCH_YEAR


def month_of(dates: np.ndarray) -> np.ndarray:
    return dates.astype("M8[M]").astype(int) % 12 + 1


def day_of(dates: np.ndarray) -> np.ndarray:
    return (dates - dates.astype("M8[M]")).astype(int) + 1


def day_of_year(dates: np.ndarray) -> np.ndarray:
    """Counted from 0."""
    return (dates - dates.astype("M8[Y]")).astype(int)


def weekday(dates: np.ndarray) -> np.ndarray:
    return (dates.astype(int) + _EPOCH_WEEKDAY) % 7


def month_start(years: np.ndarray, months: np.ndarray | int) -> np.ndarray:
    """The first day of each month; months past 12 run into later years."""
    return np.asarray((years - _EPOCH_YEAR) * 12 + months - 1).astype("M8[M]").astype("M8[D]")


def day_of_month(years: np.ndarray, months: np.ndarray | int, day: int) -> np.ndarray:
    """That day of each month, or the last day of a month too short to have it."""
    wanted = month_start(years, months) + (day - 1) * DAY
    return np.minimum(wanted, month_start(years, months + 1) - DAY)


def first_year(label: object) -> int | None:
    """1990 for a label such as "1990/1991" or "1990-91", and None for any other."""
    match = _SPAN_LABEL.fullmatch(str(label))
    if match and str(int(match[1]) + 1).endswith(match[3]):
        return int(match[1])
    return None


def next_labels(labels: np.ndarray, count: int) -> np.ndarray:
    """The labels of the `count` seasons after `labels`, in the same style."""
    ahead = np.arange(1, count + 1)
    last = labels[-1]
    if labels.dtype.kind == "i":
        return last + ahead * (last - labels[-2] if len(labels) > 1 else 1)
    match, year = _SPAN_LABEL.fullmatch(last), first_year(last)
    if match and year is not None:
        digits = len(match[3])
        return np.array([f"{y}{match[2]}{str(y + 1)[-digits:]}" for y in year + ahead], dtype=str)
    if last.isdecimal():
        return np.array([str(number) for number in int(last) + ahead], dtype=str)
    return np.array([f"{last}+{step}" for step in ahead], dtype=str)


def next_dates(dates: np.ndarray, count: int, calendar: Calendar | None) -> np.ndarray:
    """The dates of the `count` seasons after `dates`, by the first rule that reproduces them."""
    seasons, points = dates.shape
    for rule in _candidates(dates, calendar):
        year = rule.locate(dates[0, :1])[0][0]
        grid = rule.dates(year + np.arange(seasons + count))[:, :points]
        if np.array_equal(grid[:seasons], dates, equal_nan=True):
            return grid[seasons:]
    return _repeat_last_season(dates, count)


def _candidates(dates: np.ndarray, calendar: Calendar | None) -> Iterator[Calendar]:
    if calendar is not None:
        yield calendar
    first = dates[0, :1]
    opening = int(day_of_year(first)[0]) + 1
    day = int(day_of(dates[~np.isnat(dates)]).max())
    for unit in ("month", "quarter"):
        yield Calendar(unit, int(month_of(first)[0]), day)
    for start in (opening, max(opening - 1, 1)):
        yield Calendar("day", start)
    week = (opening - 1) // 7 + 1
    for start in (1, week, week + 1, max(week - 1, 1)):
        for weeks in WEEK_RULES:
            yield Calendar("week", start, int(weekday(first)[0]), weeks)


def _repeat_last_season(dates: np.ndarray, count: int) -> np.ndarray:
    """With no calendar to follow, move the last season on by the usual length of a season."""
    ahead = np.arange(1, count + 1)[:, None]
    last = dates[-1]
    known = last[~np.isnat(last)]
    gaps = np.diff(known).astype(int)
    step = int(np.median(gaps)) if len(gaps) else 1
    span = int((known[-1] - known[0]).astype(int))
    lengths = np.diff(dates[:, 0]).astype(int)
    length = float(lengths.mean()) if len(lengths) else span + step
    # Whole steps keep weekly dates on their weekday; passing the span keeps dates increasing.
    unit = step if (gaps == step).all() and (lengths % step == 0).all() else 1
    shifts = np.round(ahead * max(length, span + unit) / unit).astype(int) * unit
    return last + shifts * DAY
