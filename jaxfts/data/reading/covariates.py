"""Covariates from a table's columns. Rows with no count give their future values."""

from dataclasses import replace

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.data.exclusion import period_text
from jaxfts.data.reading import numbers, words
from jaxfts.data.reading.grid import Grid
from jaxfts.data.reading.options import Options, as_list
from jaxfts.data.reading.table import each
from jaxfts.data.validation import literal, logger

_INDICATORS = {"true": "1", "false": "0", "yes": "1", "no": "0"}


def with_covariates(curves: Curves, grid: Grid, options: Options) -> Curves:
    columns = [grid.table.find(name, "covariates") for name in as_list(options.covariates)]
    if not columns:
        return curves
    named = {grid.table.name(c): _read(curves, grid, c, options.decimal) for c in columns}
    return curves.replace(covariates=named)


def note_if_past_open_season(curves: Curves) -> None:
    """A forecast starts in the data's last season, which future rows may have opened too early."""
    last = last_counted(curves)
    if curves.covariates is None or last == len(curves.seasons) - 1:
        return
    unfinished = np.isnan(curves.values[..., last, curves.exists[last]][..., -1]).all()
    if unfinished or last < len(curves.seasons) - 2:
        logger.warning(
            "The counts end in %s and the rows in %s, which is what a fit would forecast. To "
            "forecast from the last count, fit data.until(%r).",
            curves.seasons[last],
            curves.seasons[-1],
            curves.seasons[last].item(),
        )


def last_counted(curves: Curves) -> int:
    """The index of the last season with a count."""
    return int(np.nonzero(np.isfinite(curves.values))[-2].max(initial=0))


def _read(curves: Curves, grid: Grid, column: int, decimal: str | None) -> np.ndarray:
    texts = grid.table.cells.copy()
    texts[:, column] = each(lambda x: _INDICATORS.get(x.casefold(), x), texts[:, column], object)
    given = numbers.read_numbers(replace(grid.table, cells=texts), [column], decimal)
    cells = grid.cut_to(curves, grid.by_cell(given, [column]))
    if curves.places:
        cells = _shared(cells, grid.table.name(column))
    if (lacking := np.isnan(cells) & np.isfinite(curves.values)).any():
        raise _lacking(curves, grid, column, lacking.reshape(-1, curves.exists.size))
    return cells


def _shared(cells: np.ndarray, name: str) -> np.ndarray:
    """A covariate on which all places agree also serves one that has no row for a period."""
    least, most = np.fmin.reduce(cells), np.fmax.reduce(cells)
    compared = np.isfinite(cells).all(axis=0)
    # To agree on a constant, such as an indicator's zero, is no sign of being the same.
    if len(np.unique(least[compared])) < 2 or not np.array_equal(least, most, equal_nan=True):
        return cells
    if filled := (np.isnan(cells) & np.isfinite(least)).sum():
        logger.warning(
            "%r is the same in all places, so it also serves %s that had none.",
            name,
            words.counted(filled, "cell"),
        )
    return np.broadcast_to(least, cells.shape)


def _lacking(curves: Curves, grid: Grid, column: int, lacking: np.ndarray) -> ValueError:
    place, cell = np.argwhere(lacking)[0]
    counted = np.flatnonzero(np.isfinite(curves.values.reshape(lacking.shape)[place, cell:])) + cell
    last = counted[np.logical_and.accumulate(lacking[place, counted])][-1]
    span = "..".join(dict.fromkeys(period_text(curves, at) for at in (cell, last)))
    span = f"{curves.places[place]}:{span}" if curves.places else span
    return ValueError(
        f"{grid.table.origin} has no {grid.table.name(column)!r} for "
        f"{words.counted(lacking.sum(), 'count')}, first at {period_text(curves, cell)}. Every "
        "count needs its covariates: fill them in, or leave such counts out, as with "
        f"`exclude={literal(span)}`."
    )
