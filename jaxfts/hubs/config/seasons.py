"""The calendar of a hub's dates, with seasons that start when the counts are lowest."""

from dataclasses import replace

import numpy as np

from jaxfts.data import calendars
from jaxfts.data.calendars import MOST_POINTS, Calendar
from jaxfts.data.reading.periods import start_number

_WEEK_RULES = {calendars.SATURDAY: "mmwr", calendars.SUNDAY: "iso"}
_LATEST_START = {"day": 365, "week": 52, "month": 12}
# The counts are averaged over this share of a year, so that a holiday's dip is not taken for it.
_TROUGH = 1 / 5


def find_calendar(dates: np.ndarray, counts: np.ndarray, start: int | str | None) -> Calendar:
    """The calendar of `counts`, (place, date). By default, seasons start at the yearly trough."""
    calendar = _periods(dates)
    if start is not None:
        return replace(calendar, start=start_number(start, calendar.unit))
    logs = np.ma.log(1 + np.ma.masked_invalid(counts))
    level = (logs - logs.mean(axis=1, keepdims=True)).mean(axis=0).filled(0)
    points = _LATEST_START[calendar.unit]
    apart = np.abs(np.arange(points)[:, None] - calendar.locate(dates)[1])
    weights = np.maximum(1 - np.minimum(apart, points - apart) / (_TROUGH * points), 0)
    smooth = np.ma.divide(weights @ level, weights.sum(axis=1))
    return replace(calendar, start=int(smooth.argmin()) + 1)


def is_on(calendar: Calendar, dates: np.ndarray) -> np.ndarray:
    """Whether each date is one of the calendar's."""
    years, points = calendar.locate(dates)
    distinct, index = np.unique(years, return_inverse=True)
    inside = points.clip(0, MOST_POINTS[calendar.unit] - 1)
    return calendar.dates(distinct)[index, inside] == dates


def _periods(dates: np.ndarray) -> Calendar:
    if len(dates) < 2:
        raise ValueError("The hub's data has fewer than two dates by this round: try a later one.")
    gap, day = np.median(np.diff(dates).astype(int)), int(calendars.weekday(dates[-1:])[0])
    if gap >= calendars.SHORTEST_MONTH:
        calendar = Calendar("month", day=int(calendars.day_of(dates).max()))
    elif gap >= 7:
        calendar = Calendar("week", day=day, weeks=_WEEK_RULES.get(day, "date"))
    else:
        calendar = Calendar("day")
    if len(stray := dates[~is_on(calendar, dates)]):
        raise ValueError(
            f"The hub's data is by {calendar.unit}, but {stray[0]} is no whole number of "
            f"{calendar.unit}s from {dates[-1]}."
        )
    return calendar
