"""Exposure, from a column of the table or from a second table by year."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.data import calendars
from jaxfts.data.reading import dates, layout, numbers, periods, words
from jaxfts.data.reading.grid import Grid
from jaxfts.data.reading.options import Options
from jaxfts.data.reading.table import Table, each, load
from jaxfts.data.states import place_key
from jaxfts.data.validation import carry_forward, logger

_LONGEST_CODE = 20


def read_exposure(
    grid: Grid, counts: np.ndarray, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's exposure, NaN for a place that has none, and where it had to be carried.

    A count of 0 from an exposure of 0 is no report, and becomes NaN in `counts`.
    """
    source = options.exposure
    if isinstance(source, str) and (grid.table.matching(source) or not _is_path(source)):
        column = grid.table.find(source, "exposure")
        cases = numbers.read_whole_numbers(grid.table, grid.series.columns, options.decimal)
        given = _positive(grid.table, column, options.decimal, ~(cases > 0).any(axis=1))
        given = grid.by_cell(given, [column])
        if nothing := ((given == 0) & np.isfinite(counts)).sum():
            logger.warning("%s of 0 out of 0 left missing.", words.counted(nothing, "count"))
        counts[given == 0] = np.nan
        given[given == 0] = np.nan
        return carry_forward(given), np.isnan(given)
    if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        raise TypeError(
            "`exposure=` must be a column's name, or a file or pandas object with a row a year; "
            f"got {type(source).__name__}."
        )
    return _join(grid, load(source), options)


def _is_path(name: str) -> bool:
    return os.path.isfile(Path(name).expanduser()) or name.endswith(
        (".csv", ".tsv", ".xlsx", ".parquet")
    )


def _positive(
    table: Table, column: int, decimal: str | None, may_be_zero: Any = False
) -> np.ndarray:
    values = numbers.read_numbers(table, [column], decimal)
    problem = "is no exposure: it must be positive. Correct it, or empty it if it is unknown."
    table.refuse(
        (values[:, 0] < 0) | ((values[:, 0] == 0) & ~np.array(may_be_zero)), column, problem
    )
    return values


def _join(grid: Grid, table: Table, options: Options) -> tuple[np.ndarray, np.ndarray]:
    table, year, years = _by_year(table, options)
    if year is None:
        return _join_by_place(grid, table, options), np.zeros(grid.shape, bool)
    by_season = table.share(year, calendars.first_year) > 0.5
    wanted = grid.years[:, None] if by_season else grid.calendar_year()[0]
    exposure, carried = np.full(grid.shape, np.nan), np.zeros(grid.shape, bool)
    for place, (rows, column) in enumerate(_sources(table, year, grid)):
        known = _yearly(table.take(rows), column, years[rows], options.decimal)
        if not known.empty:
            latest = np.maximum(known.index.searchsorted(wanted.ravel(), side="right") - 1, 0)
            exposure[place] = known.to_numpy()[latest].reshape(wanted.shape)
            carried[place] = ~np.isin(wanted, known.index)
    if np.isfinite(exposure).any() and carried[np.isfinite(exposure)].all():
        raise ValueError(
            f"{table.origin} covers {years.min()} to {years.max()}, and none of the counts' years, "
            f"{wanted.min()} to {wanted.max()}. Give `exposure=` a table for those."
        )
    return exposure, carried


def _join_by_place(grid: Grid, table: Table, options: Options) -> np.ndarray:
    """From a table with no years: one exposure a place, for all of them."""
    exposure = np.full(grid.shape, np.nan)
    for place, (rows, column) in enumerate(_sources(table, None, grid)):
        own = table.take(rows)
        values = _positive(own, column, options.decimal)[:, 0] if len(rows) else np.zeros(0)
        if (known := values[np.isfinite(values)]).size:
            problem = "is a second exposure for its place. Add a column named 'year', or keep one."
            own.refuse(np.isfinite(values) & (values != known[0]), column, problem)
            exposure[place] = known[0]
    logger.warning("%s has no years, so its exposure serves all of them.", table.origin)
    return exposure


def _by_year(table: Table, options: Options) -> tuple[Table, int | None, np.ndarray]:
    """The rows that have a year, the column that holds it, and the years."""
    across = [column for column in table.columns if periods.is_year(table.headers[column])]
    if len(across) > 1:
        table = layout.melt(table, across, "year")
    year = layout.year_column(table, None)
    if year is not None:
        table = layout.data_rows(table, [year])
        years = each(periods.season_year, table.cells[:, year], int)
        table.refuse(~each(periods.is_year, table.cells[:, year], bool), year, "is not a year.")
        return table, year, years
    for column in table.columns:
        is_dated = table.share(column, dates.is_date) > 0.5 > table.share(column, numbers.is_number)
        if is_dated and len(table.distinct(column)) > 1:
            table = layout.data_rows(table, [column])
            dayfirst = table.share(column, lambda cell: dates.parts(cell)[1] > 12) == 0
            return table, column, calendars.year_of(dates.read_dates(table, column, dayfirst))
    return table, None, np.zeros(0, int)


def _key(name: str) -> str:
    """A spreadsheet drops the zero from a code such as 01."""
    return str(int(name)) if name.isdecimal() and len(name) < _LONGEST_CODE else place_key(name)


def _spellings(grid: Grid) -> list[list[str]]:
    """The places' keys: by their own names, and by any other column that names them one to one."""
    found, owners = [grid.series.names], grid.series.owners[:, 0]
    first = np.unique(owners, return_index=True)[1]
    for column in grid.table.with_role("place"):
        names = grid.table.cells[:, column]
        if len(set(names)) == len(first) == len(found[0]) and (names[first][owners] == names).all():
            found.append(names[first].tolist())
    return [[_key(name) for name in names] for names in found]


def _sources(table: Table, year: int | None, grid: Grid) -> list[tuple[np.ndarray, int]]:
    """For each place, the rows and the column that give its exposure."""
    names, spellings = grid.series.names, _spellings(grid)
    keys = spellings[0]
    everything, nothing = np.arange(len(table.rows)), np.arange(0)
    others = [column for column in table.columns if column != year and table.sample(column)]
    headed = {_key(table.headers[column]): column for column in others}
    if any(key in headed and not words.names_measure(key) for key in keys):
        return [(everything, headed[key]) if key in headed else (nothing, 0) for key in keys]
    labels = [
        column
        for column in others
        if words.role(table.headers[column]) == "place" or table.share(column, words.is_datum) < 0.5
    ]
    numeric = [c for c in others if c not in labels and table.share(c, numbers.is_number) > 0]
    column = _value_column(table, numeric)
    groups = [_rows_by_place(table, label) for label in labels]
    best, keys = max(
        ((rows, spelling) for spelling in spellings for rows in groups),
        key=lambda pair: sum(key in pair[0] for key in pair[1]),
        default=({}, keys),
    )
    if any(key in best for key in keys):
        return [(best.get(key, nothing), column) for key in keys]
    unnamed = words.names_measure(names[0]) or words.names_cases(names[0])
    if len(names) == 1 and (not best or (len(best) == 1 and unnamed)):
        return [(everything, column)]
    has = f"has {words.listing(list(best))}" if best else "names no places"
    raise ValueError(
        f"{table.origin} {has}, and the counts are of {words.listing(names)}. Give each place the "
        "same name in both tables."
    )


def _rows_by_place(table: Table, column: int) -> dict[Any, np.ndarray]:
    keys = pd.Series(each(_key, table.cells[:, column], object))
    return dict(keys.groupby(keys).indices)


def _value_column(table: Table, numeric: list[int]) -> int:
    named = [column for column in table.with_role("exposure") if column in numeric]
    found = named or [column for column in numeric if table.headers[column]] or numeric
    if len(found) != 1:
        raise ValueError(
            f"{table.origin} needs one column of exposure, named 'population' if there are "
            f"several. Its columns are {table.listing(table.columns)}."
        )
    return found[0]


def _yearly(table: Table, column: int, years: np.ndarray, decimal: str | None) -> pd.Series:
    values = pd.Series(_positive(table, column, decimal)[:, 0], years)
    first = values.groupby(level=0).transform("first")
    problem = "differs from an earlier row for that year. Keep one row a year for each place."
    table.refuse((values.notna() & (values != first)).to_numpy(), column, problem)
    return values.groupby(level=0).first().dropna()
