"""Dates in any common spelling, and the spacing that they keep."""

import datetime
import re
from dataclasses import replace
from functools import partial

import numpy as np

from jaxfts.data import calendars
from jaxfts.data.calendars import NO_DATE, Calendar
from jaxfts.data.reading import words
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import logger

YEARS = range(1000, 3000)
USUAL_WEEKS = {calendars.SATURDAY: "mmwr", calendars.SUNDAY: "mmwr", calendars.MONDAY: "iso"}
_CLOCK = re.compile(r"(t|,? )\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-][\d:]+)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_FILLERS = frozenset({"st", "nd", "rd", "th", "of", "de", "er", "年", "月", "日"})
_ORDERS = ("dmy", "mdy", "ymd")
_INVALID = (-1, 0, 0)
_STAMP = re.compile(r"[t ](\d\d:(?:00|15|30|45))(?::00(?:\.0+)?)? ?(z|utc|gmt|\+00:?(?:00)?)?$")
_OFFSET = re.compile(r"[T ](\d\d:\d\d)(?::00)?([+-])(\d\d):?(\d\d)$")
# A few rows this many years from all others are mistyped; so is a whole season this much further.
_STRAY_PERIODS, _STRAY_YEARS, _STRAY_SEASON_YEARS = 3, 3, 15
# Rows may run a little ahead of today, to give the exposure of the period to forecast.
_YEARS_AHEAD = 3
_DAYS_IN = {"day": 1, "week": 7, "month": 30.4, "quarter": 91.3}
_FIVE_WEEKS = 35
# One long gap, from a lost year or a mistyped one, must not outweigh all the regular steps.
_LONGEST_GAP = 60
# Unix times have nine digits or more, unlike 20240106. In seconds they have ten until 2286.
_LEAST_UNIX_TIME, _MOST_UNIX_SECONDS = 1e8, 1.0001e10
_UNIX_UNITS = ("seconds", 1), ("milliseconds", 1e3), ("microseconds", 1e6), ("nanoseconds", 1e9)


def parts(cell: str, order: str = "dmy") -> tuple[int, int, int]:
    """Year (perhaps of two digits), month and day; `order` settles what the cell leaves open."""
    if not words.is_datum(cell):
        return _INVALID
    bare = _WEEKDAY.sub("", _CLOCK.sub("", cell.lower()))
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(\.0)?", bare):
        return int(match[1]), int(match[2]), int(match[3])
    digits = re.findall(r"\d+", bare)
    names = [name for name in re.findall(r"[^\W\d_]+", bare) if name not in _FILLERS]
    numbers = [int(number) for number in digits]
    if any(len(number) not in (1, 2, 4) for number in digits) or len(names) > 1:
        return _INVALID
    if names:
        return _with_month_name(names[0], digits, bare)
    if len(digits) == 2 and len(digits[0]) < len(digits[1]) == 4 and "," not in bare:
        return numbers[1], numbers[0], 1
    if len(digits) != 3:
        return _INVALID
    if len(digits[0]) == 4 or (order == "ymd" and len(digits[2]) < 4):
        return numbers[0], numbers[1], numbers[2]
    day, month = numbers[:2] if order != "mdy" else numbers[1::-1]
    return numbers[2], month, day


def _with_month_name(name: str, digits: list[str], bare: str) -> tuple[int, int, int]:
    numbers = [int(number) for number in digits]
    if (month := words.month_number(name)) is None:
        return _INVALID
    if len(digits) == 2:
        year, day = numbers if len(digits[0]) == 4 else numbers[::-1]
        return year, month, day
    # "Jan-24" is how a spreadsheet shows a month; "24-Jan" is a day without its year.
    if len(digits) == 1 and (len(digits[0]) == 4 or bare.startswith(name)):
        return numbers[0], month, 1
    return _INVALID


def is_date(cell: str) -> bool:
    """Whether a cell is a valid date in some order."""
    readings = (parts(cell, order) for order in _ORDERS)
    return any(
        (year in YEARS or 0 <= year < 100) and 1 <= month <= 12 and 1 <= day <= 31
        for year, month, day in readings
    )


def is_serial(cell: str) -> bool:
    """Whether a cell could be a spreadsheet's count of days."""
    return bool(re.fullmatch(r"\d{5}([.,]0+)?", cell))


def _serial_parts(cell: str, epoch: datetime.date) -> tuple[int, int, int]:
    if not is_serial(cell):
        return _INVALID
    date = epoch + datetime.timedelta(int(cell[:5]))
    return date.year, date.month, date.day


def written_out(table: Table) -> Table:
    """Write out day numbers and Unix times, in every column that is named as one of dates."""
    for column in [*table.with_role("date"), *table.with_role("release")]:
        for is_number, read in (is_serial, _serial_dates), (_is_unix_time, _unix_times):
            if table.share(column, is_number) > 0.6:
                rows, cells = each(is_number, table.cells[:, column], bool), table.cells.copy()
                cells[rows, column] = read(table.take(rows), column)
                table = replace(table, cells=cells)
    return table


def _serial_dates(table: Table, column: int) -> np.ndarray:
    return read_dates(table, column, None).astype(str)


def _is_unix_time(cell: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,19}([.,]\d+)?", cell))


def _unix_times(table: Table, column: int) -> np.ndarray:
    """As stamps in UTC, unless the numbers are small, or begin with a date as 2024010612 does."""
    cells = table.cells[:, column]
    counts = each(lambda cell: float(cell.replace(",", ".")), cells, float)
    usual, largest = np.quantile(np.abs(counts), [0.5, 1])
    if usual < _LEAST_UNIX_TIME or each(lambda cell: is_date(cell[:8]), cells, bool).mean() > 0.6:
        return cells
    unit, each_second = next(x for x in _UNIX_UNITS if largest < _MOST_UNIX_SECONDS * x[1])
    logger.warning("%r was read as %s since 1970.", table.name(column), unit)
    return np.datetime_as_string(np.round(counts / each_second).astype("M8[s]"), timezone="UTC")


def read_dates(table: Table, column: int, dayfirst: bool | None, quiet: bool = False) -> np.ndarray:
    """The column's dates, in whichever order of day and month spaces them regularly."""
    cells, notes = table.cells[:, column], []
    if table.share(column, is_serial) > 0.5:
        since = (table.epoch + datetime.timedelta(2)).year
        notes.append(f"{table.name(column)!r} was read as a spreadsheet's days since {since}.")
        readings = [each(partial(_serial_parts, epoch=table.epoch), cells, int)]
    else:
        orders = _ORDERS if dayfirst is None else ("dmy" if dayfirst else "mdy",)
        readings = [each(partial(parts, order=order), cells, int) for order in orders]
    options = [(_assemble(reading), reading) for reading in readings]
    (dates, chosen), *others = sorted(options, key=lambda option: -_regularity(option[0]))
    hint = "" if dayfirst is None else ", or change `dayfirst=`"
    table.refuse(np.isnat(dates), column, f"is not a date like the others. Correct it{hint}.")
    for other, _ in others:
        if not np.isnat(other).any() and _regularity(other) > _regularity(dates) / 2:
            problem = "reads day first or month first. Set `dayfirst=True` or `dayfirst=False`."
            table.refuse(other != dates, column, problem)
    if (chosen[:, 0] < 100).any():
        years = calendars.year_of(dates)
        notes.append(f"Two-digit years were read as {years.min()} to {years.max()}.")
    if (late := _before_local_midnight(cells, dates)).any():
        notes.append(
            f"The times under {table.name(column)!r} were read as the next local midnight."
        )
        dates = dates + late * calendars.DAY
    for note in () if quiet else notes:
        logger.warning("%s", note)
    return dates


def _before_local_midnight(cells: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Which stamps are a midnight east of Greenwich, written in UTC on the day before."""

    def stamp(cell: str) -> tuple[str, str]:
        match = _STAMP.search(cell.lower())
        return (match[1], match[2] or "") if match else ("?" if ":" in cell else "00:00", "")

    # One hour of another zone moves about, where a time of this zone's own would stay.
    local = {match[1] for match in map(_OFFSET.search, set(cells)) if match}
    if len(local) > 1:
        cells = each(_in_utc, cells, object)
    clocks, zones = each(stamp, cells, object).T
    kinds = sorted(set(clocks))
    late = clocks != "00:00"
    if "?" in kinds or len(kinds) > 2 or not late.any() or min(clocks[late]) < "10:00":
        return np.zeros(len(cells), bool)
    # Summer time moves a local midnight by an hour.
    shifts = len(kinds) == 2 and (int(kinds[1][:2]) - int(kinds[0][:2])) % 24 in (1, 23)
    month_ends = (calendars.day_of(dates + late * calendars.DAY) == 1).all()
    is_utc, is_night = (zones[late] != "").all(), min(clocks[late]) >= "21:00"
    sundays = (calendars.weekday(dates[late]) == calendars.SUNDAY).all() and kinds != ["12:00"]
    sure = (shifts and (is_night or month_ends)) or (is_utc and (is_night or month_ends or sundays))
    # South of the equator the clocks are ahead in January, unlike those of a northern morning.
    january = set(clocks[calendars.month_of(dates) == 1])
    return late & (sure or (shifts and is_utc and january == {kinds[0]}))


def _in_utc(cell: str) -> str:
    """The stamp in UTC, if that leaves it on its day."""
    if not (match := _OFFSET.search(cell)):
        return cell
    ahead = int(match[2] + "1") * (60 * int(match[3]) + int(match[4]))
    hour, minute = divmod(60 * int(match[1][:2]) + int(match[1][3:]) - ahead, 60)
    return f"{cell[: match.start(1)]}{hour:02}:{minute:02}Z" if 0 <= hour < 24 else cell


def refuse_strays(table: Table, column: int, years: np.ndarray, sparse: bool) -> None:
    """Refuse a year far from the rest. In a `sparse` table a few quiet years are no slip."""
    distinct = np.unique(years)
    gaps = np.diff(distinct)
    for at in np.flatnonzero(gaps >= (_STRAY_SEASON_YEARS if sparse else _STRAY_YEARS)):
        early = years <= distinct[at]
        far = early if early.mean() < 0.5 else ~early
        few = far.sum() <= _STRAY_PERIODS and far.mean() < 0.2
        one_season = np.ptp(years[far]) == 0 and len(distinct) > 2
        if few or (one_season and gaps[at] >= _STRAY_SEASON_YEARS):
            rest = f"{years[~far].min()} to {years[~far].max()}"
            table.refuse(far, column, f"is far from the other rows ({rest}). Correct or remove it.")


def _assemble(reading: np.ndarray) -> np.ndarray:
    years, months, days = reading.T
    years = _add_century(years)
    dates = calendars.month_start(years, months) + (days - 1) * calendars.DAY
    in_range = (years >= YEARS.start) & (years < YEARS.stop)
    valid = in_range & (calendars.month_of(dates) == months) & (calendars.day_of(dates) == days)
    return np.where(valid, dates, NO_DATE)


def _add_century(years: np.ndarray) -> np.ndarray:
    """Make two-digit years one unbroken span, as recent as it can be."""
    short = (years >= 0) & (years < 100)
    if not short.any():
        return years
    present = np.unique(years[short])
    last = present[np.diff(present, append=present[0] + 100).argmax()]
    latest = datetime.date.today().year + _YEARS_AHEAD
    end = latest - (latest - last) % 100
    return np.where(short, end - (last - years) % 100, years)


def _regularity(dates: np.ndarray) -> float:
    """From 0 to 1: the share of dates that are valid, times that of the periods that they fill."""
    valid = ~np.isnat(dates)
    distinct = np.unique(dates[valid])
    unit = unit_of(distinct)
    if unit is None:
        return float(valid.mean()) / _LONGEST_GAP**2
    steps = np.diff(distinct).astype(int) / _DAYS_IN[unit]
    return float(valid.mean() / np.clip(steps, 1, _LONGEST_GAP).mean())


def commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def unit_of(distinct: np.ndarray) -> str | None:
    """The period of sorted, distinct dates, of which many may be absent and a few mistyped."""
    if len(distinct) < 2:
        return None
    gaps = np.diff(distinct).astype(int)
    whole_weeks = gaps[gaps % 7 == 0]
    weekly = len(whole_weeks) > len(gaps) * 2 / 3
    if np.quantile(gaps, 0.1) >= calendars.SHORTEST_MONTH:
        months = np.diff(distinct.astype("M8[M]")).astype(int)
        if not weekly or (np.median(gaps) <= _FIVE_WEEKS and (months == 1).all()):
            return "month" if (months == 1).mean() > 0.1 else {3: "quarter"}.get(commonest(months))
    if weekly:
        return "week" if np.gcd.reduce(whole_weeks) == 7 else None
    return "day" if commonest(gaps) == 1 else None


def _january_calendar(distinct: np.ndarray) -> Calendar | None:
    """The calendar of weeks that restart each 1 January, if the dates change weekday so."""
    days = calendars.day_of_year(distinct)
    day = commonest(days % 7)
    last_day = calendars.day_of_year(distinct + calendars.DAY) == 0
    if len(set(calendars.weekday(distinct))) == 1 or not ((days % 7 == day) | last_day).all():
        return None
    late = calendars.year_of(distinct[days >= 51 * 7])
    has_53 = len(set(late)) < len(late)
    return Calendar("week", day=day, weeks="january" if has_53 else "january52")


def find_calendar(
    table: Table, column: int, dates: np.ndarray, weeks: str | None
) -> tuple[np.ndarray, Calendar]:
    """The calendar that the dates keep, and the dates as it writes them."""
    distinct = np.unique(dates)
    unit = unit_of(distinct)
    if unit is None:
        gaps = np.diff(distinct).astype(int)
        spacing = f"are mostly {commonest(gaps)} days apart" if len(gaps) else "are all the same"
        raise ValueError(
            f"{table.origin}: the dates under {table.name(column)!r} {spacing}, but must be daily, "
            "weekly, monthly or quarterly. Name another column with `date=` (in Python, Curves "
            f"takes any spacing). {words.LINE_LIST}"
        )
    if unit == "day":
        return dates, Calendar("day")
    if unit == "week":
        if january := _january_calendar(distinct):
            years, positions = january.locate(dates)
            distinct_years, index = np.unique(years, return_inverse=True)
            return january.dates(distinct_years)[index, positions], january
        day = commonest(calendars.weekday(distinct))
        weeks = None if weeks in calendars.JANUARY_WEEKS else weeks
        problem = "is not on the weekday of the other rows. Correct it, or use `year=` and `week=`."
        table.refuse(calendars.weekday(dates) != day, column, problem)
        return dates, Calendar("week", day=day, weeks=weeks or USUAL_WEEKS.get(day, "date"))
    at_end = calendars.day_of(distinct + calendars.DAY) == 1
    day = calendars.LAST_OF_MONTH if at_end.mean() > 0.5 else commonest(calendars.day_of(distinct))
    months = calendars.month_of(dates)
    start = commonest((months - 1) % 3) + 1 if unit == "quarter" else 1
    if unit == "quarter":
        table.refuse((months - start) % 3 > 0, column, "falls between the quarters. Correct it.")
    return calendars.day_of_month(calendars.year_of(dates), months, day), Calendar(unit, start, day)
