"""Tables that hold each count once for every release in which it came."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfts.data.reading import dates, periods, selection, words
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import Table
from jaxfts.data.validation import literal, logger


@dataclass(frozen=True)
class Archive:
    """The rows of every release, their dates of issue, and the columns that say what each is of."""

    table: Table
    issued: np.ndarray
    keys: list[int]


def keep_latest(table: Table, time: list[int], options: Options) -> tuple[Table, Archive | None]:
    """For each period and place, the rows of the latest release, or the latest by `as_of`."""
    named = [c for c in table.with_role("release") if c not in time and _is_dated(table, c)]
    if not named and options.as_of is None:
        return table, None
    found = named or _second_dates(table, time, table.groups(time))
    if not found or (len(found) > 1 and not named):
        raise ValueError(
            f"{table.origin} has no column of releases, such as 'as_of', for `as_of=`. To leave "
            f"out later periods, use `exclude={literal(f'{_as_of(options) + 1}..')}`."
        )
    column = found[0]
    keys = [*time, *_keys(table, [*time, *found])]
    several = table.groups([*keys, column]).max() > table.groups(keys).max()
    if not several and options.as_of is None:
        return _without(table, found), None
    released = _read(table, column, options.dayfirst)
    if options.as_of is not None:
        known = released <= _as_of(options)
        if not known.any():
            first = released.min()
            raise ValueError(
                f"{table.origin} has no release so early. Set `as_of=` to {first} or later."
            )
        table, released = table.take(known), released[known]
    archive = None
    # A case's date of report adds it to the list, and replaces no other case.
    if several and (named or not options.line_list):
        logger.warning(
            "Each count is from its latest release up to %s, by %r; `as_of=` sets that date.",
            released.max(),
            table.name(column),
        )
        archive = Archive(table, released, keys)
        days = pd.Series(released.astype(int))
        table = table.take((days == days.groupby(table.groups(keys)).transform("max")).to_numpy())
    return _without(table, found), archive


def _without(table: Table, columns: list[int]) -> Table:
    """A release's number must not be taken for a count, nor its date for a key."""
    cells = table.cells.copy()
    cells[:, columns] = ""
    return replace(table, cells=cells)


def offer(table: Table, time: list[int], groups: np.ndarray) -> str | None:
    """The `as_of` that would leave one row in each group, if a second date tells them apart."""
    found = _second_dates(table, time, groups)
    if len(found) != 1 or table.groups(found, groups).max() + 1 < len(groups):
        return None
    try:
        latest = _read(table, found[0], None).max()
    except ValueError:
        return None
    return (
        f"If {table.name(found[0])!r} dates releases, each of which replaces the last, add "
        f"`as_of={literal(str(latest))}`."
    )


def _second_dates(table: Table, time: list[int], groups: np.ndarray) -> list[int]:
    """The columns of dates that differ among the rows of a group."""
    dated = (c for c in table.columns if c not in time and table.share(c, dates.is_date) > 0.9)
    return [c for c in dated if table.groups([c], groups).max() + 1 > len(np.unique(groups))]


def _keys(table: Table, taken: list[int]) -> list[int]:
    """The labels that tell a release's rows apart, unlike a status that changes between them."""
    labels = selection.key_columns(table, taken)
    keys = [c for c in labels if words.role(table.headers[c]) in ("place", "group")]
    groups = table.groups([*taken, *keys])
    for column in sorted(labels, key=lambda c: -len(table.distinct(c))):
        if (finer := table.groups([column], groups)).max() > groups.max():
            keys, groups = [*keys, column], finer
    return keys


def _is_dated(table: Table, column: int) -> bool:
    return table.share(column, lambda cell: dates.is_date(cell) or periods.is_coded(cell)) > 0.9


def _read(table: Table, column: int, dayfirst: bool | None) -> np.ndarray:
    if table.share(column, periods.is_coded) <= 0.5:
        return dates.read_dates(table, column, dayfirst)
    years, numbers, _ = periods.read_coded(table, column, "week")
    return periods.dates_in(periods.week_calendar(years, numbers, None, "mmwr"), years, numbers)


def _as_of(options: Options) -> np.datetime64:
    text = str(options.as_of)[:10]
    try:
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            raise ValueError(text)
        return np.datetime64(text)
    except ValueError:
        raise ValueError(f"`as_of=` must be a date such as 2024-03-16; got {text!r}.") from None
