"""Periods written as their first and last days: 2021-01-04/2021-01-10, or 4-10 Jan 2021."""

import datetime
import re
from dataclasses import replace

import numpy as np

from jaxfts.data.reading import dates, words
from jaxfts.data.reading.table import Table, each

_BETWEEN = re.compile(r" ?(?:--|[/–-]|\.\.) ?| (?:to|bis|au|al?) ")
_SHORTEST, _LONGEST = 12, 60
_ADDED = ("start date of the range", "end date of the range")
_STARTS = re.compile(r"start|begin|commenc|\bfrom\b|^s ?date$|\bvon\b|debut|\bini")
_ENDS = re.compile(r"(\b|week|period|date)end|\bto\b|^e ?date$|\bbis\b|\bfin\b")


def is_range(cell: str) -> bool:
    return _halves(cell)[0] != cell


def _halves(cell: str) -> tuple[str, str]:
    """A range's two dates, or any other cell twice."""
    if _SHORTEST <= len(cell) <= _LONGEST and cell[-2:].isdigit():
        for mark in _BETWEEN.finditer(cell):
            first, last = cell[: mark.start()], cell[mark.end() :]
            if not dates.is_date(last) or len(re.findall(r"\d+", last)) < 2:
                continue
            if len(re.findall(r"\d+", first)) == 1:
                return _week_ending(last, first) or (cell, cell)
            if dates.is_date(first):
                return first, last
    return cell, cell


def _week_ending(last: str, first: str) -> tuple[str, str] | None:
    """The week that ends on `last`, if `first` has the number of its first day and no year."""
    try:
        end = datetime.date(*dates.parts(last))
        start = end - datetime.timedelta(6)
    except (ValueError, OverflowError):
        return None
    return (str(start), str(end)) if int(re.sub(r"\D", "", first)) == start.day else None


def split(table: Table) -> Table:
    """Make two columns of a column of ranges.

    The one that keeps the name dates the period: a week's last day, or a month's first.
    """
    for column in table.columns:
        if table.share(column, is_range) > 0.6:
            first, last = each(_halves, table.cells[:, column], object).T
            monthly = _open_months(first)
            cells = np.column_stack([table.cells, last if monthly else first])
            cells[:, column] = first if monthly else last
            added = _ADDED[1] if monthly else _ADDED[0]
            return replace(table, headers=[*table.headers, added], cells=cells)
    return table


def dating(table: Table, first: int, last: int) -> int:
    """Which of the columns of first and last days dates the period, as in `split`."""
    return first if _open_months(table.cells[:, first]) else last


def _open_months(cells: np.ndarray) -> bool:
    return bool(each(lambda cell: 1 in dates.parts(cell)[1:], cells, bool).mean() > 0.9)


def span(table: Table, dated: list[int]) -> tuple[int, int] | None:
    """The columns of first and last days, if two are so named."""
    names = {column: words.plain(table.headers[column]) for column in dated}
    ends = [column for column in dated if _ENDS.search(names[column])]
    starts = [c for c in dated if _STARTS.search(names[c]) and c not in ends]
    if len(dated) == 2 and table.headers[dated[1]] in _ADDED:
        return (dated[0], dated[1]) if dated[1] in ends else (dated[1], dated[0])
    return (starts[0], ends[0]) if starts and ends else None
