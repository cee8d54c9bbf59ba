"""Counts that are running totals, which may restart once a year."""

import numpy as np

from jaxfts.data.reading import dates, words
from jaxfts.data.reading.grid import Grid
from jaxfts.data.validation import logger

# Fewer rises than this may all go one way by chance. Corrections make a running total fall.
_LEAST_RISES, _LEAST_RISES_IF_NAMED, _SHARE_OF_FALLS = 20, 3, 0.05
# Plain counts fall about as often as they rise.
_FALLS_OF_PLAIN_COUNTS, _FEW_FALLS = 0.5, 5
# A first running total this many times the next few counts holds earlier cases too.
_BACKLOG, _NEXT_FEW = 3, 4


def note_if_any(grid: Grid, values: np.ndarray) -> None:
    totals = values[:, grid.exists]
    steps = np.diff(totals)[:, ~np.any(_turns(grid, totals), axis=0)[1:]]
    rises, falls = (steps > 0).sum(axis=1), (steps < 0).sum(axis=1)
    named = words.names_running_total(grid.table.headers[grid.series.columns[0]])
    # Each place, and then all together.
    rises, falls = np.append(rises, rises.sum()), np.append(falls, falls.sum())
    enough = rises >= (_LEAST_RISES_IF_NAMED if named else _LEAST_RISES)
    if (rising := enough & (falls <= _SHARE_OF_FALLS * rises)).any():
        some = [name for name, each in zip(grid.series.names, rising[:-1], strict=True) if each]
        logger.warning(
            "The counts%s %s fall within a year. If they are running totals, add "
            "`cumulative=True`.",
            "" if rising[-1] else f" of {words.listing(some)}",
            "hardly ever" if falls[rising].any() else "never",
        )


def differences(grid: Grid, values: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The new cases in each cell. An `absent` row stands for none."""
    totals = values[:, grid.exists]
    source = np.where(absent[:, grid.exists], 0, np.arange(totals.shape[1]))
    carried = np.take_along_axis(totals, np.maximum.accumulate(source, axis=1), axis=1)
    before = np.column_stack([np.full(len(totals), np.nan), carried[:, :-1]])
    for turn in _turns(grid, totals):
        old, new = before[:, turn], totals[:, turn]
        if (new < old).sum() > ((new >= old) & (old > 0)).sum():
            restarted = np.where(absent[:, grid.exists] & turn, 0, totals)
            source = np.where(turn, np.arange(len(turn)), source)
            carried = np.take_along_axis(restarted, np.maximum.accumulate(source, axis=1), axis=1)
            before[:, 1:] = np.where(turn[1:], 0, carried[:, :-1])
            break
    counts = carried - before
    if (falls := (counts < 0).sum()) > max(_FALLS_OF_PLAIN_COUNTS * (counts > 0).sum(), _FEW_FALLS):
        raise ValueError(
            f"{grid.table.origin}: the counts fall {falls:,} times, so they are no running totals. "
            "Leave `cumulative=` out, or choose another column with `count=`."
        )
    for place, first in enumerate(np.isfinite(totals).argmax(axis=1)):
        following = np.nan_to_num(counts[place, first + 1 :][:_NEXT_FEW]).max(initial=0)
        if totals[place, first] <= _BACKLOG * (following + 1):
            counts[place, first] = totals[place, first]
    counts[counts < 0] = np.nan
    if lost := (np.isfinite(totals) & np.isnan(counts)).sum():
        logger.warning(
            "Left %s missing, where the running total falls or has no total just before it.",
            words.counted(lost, "count"),
        )
    result = np.full(values.shape, np.nan)
    result[:, grid.exists] = counts
    return result


def _turns(grid: Grid, totals: np.ndarray) -> list[np.ndarray]:
    """Where totals may restart: at New Year, at the season's start, or where they often halve."""
    of_year = grid.calendar_year()[1][grid.exists]
    turns = [of_year == 0, np.indices(grid.exists.shape)[1][grid.exists] == 0]
    halved = of_year[1:][(totals[:, 1:] < totals[:, :-1] / 2).any(axis=0)]
    if halved.size and (halved == dates.commonest(halved)).sum() > 1:
        turns.append(of_year == dates.commonest(halved))
    return turns
