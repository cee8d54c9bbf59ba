"""The counts as a table's earlier releases gave them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfts.data.curves import Curves
from jaxfts.data.reading import limits, numbers
from jaxfts.data.reading.grid import Grid
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.releases import Archive
from jaxfts.data.validation import MOST_RELEASES, logger

# In place of a count, where a release has no row, or an empty cell. Both are below any value.
_ABSENT, _EMPTY = -np.inf, np.finfo(float).min


def with_releases(curves: Curves, grid: Grid, archive: Archive | None, options: Options) -> Curves:
    """A fault in a release that has been replaced costs the releases, and not the counts."""
    if archive is None or options.cumulative or options.line_list:
        return curves
    try:
        releases = [grid.cut_to(curves, each) for each in _releases(grid, archive, options)]
    except ValueError as error:
        logger.warning("The earlier releases are not kept. %s", error)
        return curves
    return curves.replace(releases=releases)


def _releases(grid: Grid, archive: Archive, options: Options) -> list[np.ndarray]:
    """A release may list only what changed, so each row stands until one replaces it."""
    latest, columns = grid.table, grid.series.columns
    both = replace(
        latest,
        cells=np.concatenate([latest.cells, archive.table.cells]),
        rows=np.concatenate([latest.rows, archive.table.rows]),
    )
    own, groups = np.split(both.groups(archive.keys), [len(latest.rows)])
    wanted = np.isin(groups, own)
    table, groups, issued = archive.table.take(wanted), groups[wanted], archive.issued[wanted]
    counts = numbers.read_values(table, columns, options.decimal, options.integer)
    counts[table.cells[:, columns] == ""] = _EMPTY
    # Of two rows that one release has for a period, a count beats none; two counts give none.
    by_release = pd.DataFrame(counts).groupby([issued.astype(int), groups])
    differ = (
        pd.DataFrame(counts).where(counts > _EMPTY).groupby([issued.astype(int), groups]).nunique()
    )
    rows = by_release.max().mask(differ > 1)
    days, groups = (rows.index.get_level_values(level).to_numpy() for level in (0, 1))

    most = min(MOST_RELEASES, max(limits.CELLS_OF_ALL_PLACES // int(np.prod(grid.shape)), 1))
    releases = []
    for day in np.unique(days)[-1 - most : -1]:
        known = rows[days <= day].set_axis(groups[days <= day])
        known = known[~known.index.duplicated(keep="last")]
        releases.append(_in_cells(grid, known.reindex(own, fill_value=_ABSENT).to_numpy(), options))
    return releases


def _in_cells(grid: Grid, rows: np.ndarray, options: Options) -> np.ndarray:
    """Unwritten zeros reach no further than the release's own last count."""
    columns = grid.series.columns
    cells = grid.by_cell(np.where(rows > _EMPTY, rows, np.nan), columns)

    def having(test: np.ndarray) -> np.ndarray:
        return grid.by_cell(np.where(test, 1.0, np.nan), columns) == 1

    zero = np.zeros(grid.shape, bool)
    if options.empty_as_zero:
        zero |= having(rows == _EMPTY)
    if options.absent_as_zero:
        zero |= ~having(rows != _ABSENT) & grid.covered() & ~grid.unlisted_week_53()
    return np.where(zero & np.isnan(cells) & ~grid.to_come(cells), 0, cells)
