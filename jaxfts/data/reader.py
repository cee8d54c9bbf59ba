"""`read_counts`: from an analyst's own table to `Curves`."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxfts.data.anomalies import recent_anomalies
from jaxfts.data.curves import Curves
from jaxfts.data.exclusion import without
from jaxfts.data.reading import layout, line_list, numbers, releases, spans, words
from jaxfts.data.reading.counts import read_cells
from jaxfts.data.reading.covariates import note_if_past_open_season, with_covariates
from jaxfts.data.reading.exposure import read_exposure
from jaxfts.data.reading.grid import Grid
from jaxfts.data.reading.options import Options, as_list
from jaxfts.data.reading.revisions import with_releases
from jaxfts.data.reading.series import choose_series
from jaxfts.data.reading.table import load
from jaxfts.data.reading.timeline import read_timeline
from jaxfts.data.totals import total_places
from jaxfts.data.validation import literal, logger

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_MOST_OF_A_TOTAL = 0.9


def read_counts(
    source: Source,
    *,
    count: str | Sequence[str] | None = None,
    exposure: Source | None = None,
    place: str | Sequence[str] | None = None,
    place_column: str | None = None,
    all_places: bool = False,
    date: str | None = None,
    year: str | None = None,
    week: str | None = None,
    month: str | None = None,
    season_start: int | str | None = None,
    calendar: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    absent_as_zero: bool = False,
    predictors: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    trials: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    missing: str | Sequence[str | float] | None = None,
    empty_as_zero: bool = False,
    cumulative: bool = False,
    as_of: str | datetime.date | None = None,
    exclude: str | Sequence[Any] | None = None,
    line_list: str | None = None,
    integer: bool = True,
) -> Curves:
    """Read counts from delimited text, an .xlsx workbook, Parquet, a DataFrame or a Series.

    What is obvious needs no option; what is ambiguous raises a ValueError that names the row and
    the option that settles it. The "jaxfts" logger gets one line that says what was read (INFO),
    and a note for each thing assumed or left out (WARNING).

    Args:
        source: A path or a pandas object.
        count: The column of counts, or several, each a place.
        exposure: A column, or a second table with a row a year (and place).
        place: One place to read, or a list of them, which gives an axis of places.
        place_column: The column that names each row's place.
        all_places: Read every place, if the table has several.
        date: The column of dates, or of codes such as 2024-W03.
        year: The column of years, or of seasons such as 1990/1991.
        week: The column of week numbers.
        month: The column of months.
        season_start: The first week (weekly data) or month by number, or a month by name.
        calendar: "mmwr", "iso", "date", "january" or "january52": how weeks are numbered.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, "." or ",".
        absent_as_zero: Take a period with no row, between the first and the last, for zero.
        predictors: Columns that hold one value a season.
        covariates: Columns that vary within a season. Rows with no count give future values.
        trials: The column of trials, for the binomial family.
        encoding: That of a text file.
        sheet: A workbook's sheet, by name or by number from 1.
        where: Keep the rows with these values: {"age": "all"}, or "age=all;sex=f".
        missing: More marks for a missing count, such as ["U", "N"]. "negative" is any below zero.
        empty_as_zero: Take an empty cell for zero, or a dash if no cell is empty.
        cumulative: The counts are running totals, of which to take differences.
        as_of: In a table with a column of releases, use none after this date. The last 30 before
            the one that is used become the curves' `releases`.
        exclude: Periods to leave missing: [("2024-05-01", "2024-11-02")], each perhaps with a
            place as its third item, or texts such as "Ohio:2024-05-01..2024-11-02".
        line_list: Each row is one case; count them by "day", "week" or "month".
        integer: False for real values of any sign, in place of counts.
    """
    options = Options(
        count=count,
        exposure=exposure,
        place=place,
        place_column=place_column,
        all_places=all_places,
        date=date,
        year=year,
        week=week,
        month=month,
        season_start=season_start,
        calendar=calendar,
        dayfirst=dayfirst,
        decimal=decimal,
        absent_as_zero=absent_as_zero,
        predictors=predictors,
        covariates=as_list(covariates),
        trials=trials,
        encoding=encoding,
        sheet=sheet,
        where=where,
        missing=missing,
        empty_as_zero=empty_as_zero,
        cumulative=cumulative,
        as_of=as_of,
        exclude=exclude,
        line_list=line_list,
        integer=integer,
    )
    curves = read_table(source, options)
    note_if_past_open_season(curves)
    for message in recent_anomalies(curves):
        logger.warning("%s", message)
    return curves


def read_table(source: Source, options: Options) -> Curves:
    """`read_counts` without its check of the last counts, for a caller who may cut them off."""
    table = load(source, options.encoding, options.sheet).with_marks(as_list(options.missing))
    table, time = layout.arrange(table, options)
    table, archive = releases.keep_latest(table, time.columns, options)
    if options.line_list:
        table, time = line_list.tally(table, time, options)
        options = replace(options, absent_as_zero=True)
    elif options.integer:
        line_list.refuse_if_one(table, time, options)
    series = choose_series(table, time, options)
    rows = spans.rows_of_one_period(table, time, series.owners[:, 0] >= 0, options)
    table, series = table.take(rows), series.take(rows)
    grid = Grid.of(table, time, read_timeline(table, time, options), series, options.where)
    if options.line_list not in (None, unit := grid.whole.unit):
        raise ValueError(
            f"{table.origin} gives each case's {unit}, so count them with "
            f"`line_list={literal(unit)}`, or name a column of dates with `date=`."
        )
    curves = with_releases(_assemble(grid, options), grid, archive, options)
    curves = with_covariates(without(curves, options.exclude), grid, options)
    logger.info("%s", _summary(curves, grid))
    return curves


def _assemble(grid: Grid, options: Options) -> Curves:
    values, trials = read_cells(grid, options)
    kept = _keep_places(grid, np.isfinite(values).any(axis=(1, 2)), "counts")
    kept = _keep_parts(grid, values, kept, options)
    exposure = carried = None
    if options.exposure is not None:
        exposure, carried = read_exposure(grid, values, options)
        kept &= _keep_places(grid, np.isfinite(exposure).any(axis=(1, 2)), "exposure", kept)
    elif options.integer and (unused := grid.table.with_role("exposure")):
        logger.warning("%s is not used unless `exposure=` names it.", grid.table.listing(unused))
    first = int(np.isfinite(values[kept]).any(axis=(0, 2)).argmax())
    if exposure is not None and carried is not None:
        cells = carried & grid.exists, values, exposure
        _note_carried(grid, first, *(each[kept, first:] for each in cells))

    def cut(array: np.ndarray | None) -> Any:
        return None if array is None else array[kept if grid.series.many else 0, first:]

    names = np.array(grid.series.names, object)[kept].tolist()
    predictors = {name: cut(column) for name, column in _predictors(grid, options).items()}
    return Curves(
        cut(values),
        cut(exposure),
        seasons=grid.whole.labels(grid.years[first:]),
        places=names if grid.series.many else None,
        predictors=predictors or None,
        trials=cut(trials),
        dates=None if grid.dates is None else grid.dates[first:],
        name=None if grid.series.many else names[0],
        integer=options.integer,
        _calendar=grid.whole.calendar,
    )


def _keep_parts(grid: Grid, values: np.ndarray, kept: np.ndarray, options: Options) -> np.ndarray:
    """Leave out a total of other places, unless it was asked for by name."""
    places = np.flatnonzero(kept)
    names = [grid.series.names[place] for place in places]
    totals = total_places(names, values[kept]) if len(names) > 1 and options.integer else []
    if not totals:
        return kept
    listed = words.listing([names[index] for index in totals])
    if options.place is not None or len(as_list(options.count)) > 1:
        logger.warning("A forecast's total will leave out %s, as a total of other places.", listed)
        return kept
    parts = np.delete(values[kept], totals, axis=0)
    shares = (
        np.nansum(parts[:, np.isfinite(row)]) / max(np.nansum(row), 1)
        for row in values[kept][totals]
    )
    logger.warning(
        "Left out %s, as a total of other places. A joint forecast's total %s.",
        listed,
        "stands for the whole"
        if (share := min(shares)) >= _MOST_OF_A_TOTAL
        else f"is that of the rest, which have only {share:.0%} of its cases",
    )
    return kept & ~np.isin(np.arange(len(kept)), places[totals])


def _keep_places(grid: Grid, has: np.ndarray, what: str, among: Any = True) -> np.ndarray:
    """Name the places that lack something; only if none is left is that an error."""
    lacking = [name for name, lacks in zip(grid.series.names, ~has & among, strict=True) if lacks]
    if not (has & among).any():
        raise ValueError(f"{grid.table.origin}: found no {what} for {words.listing(lacking)}.")
    if lacking:
        logger.warning("Left out %s: no %s.", words.listing(lacking), what)
    return has


def _note_carried(
    grid: Grid, first: int, carried: np.ndarray, values: np.ndarray, exposure: np.ndarray
) -> None:
    """Of the cells whose exposure matters: those with a count, and those still to be forecast."""

    def span(cells: np.ndarray) -> str:
        seasons = grid.whole.labels(grid.years[first:][cells.any(axis=(0, 2))])
        when = f"in {seasons[0]}" if len(seasons) == 1 else f"from {seasons[0]} to {seasons[-1]}"
        return f"{words.counted(cells.any(axis=0).sum(), grid.whole.unit)} {when}"

    counted = np.isfinite(values)
    backwards = counted.reshape(len(values), -1)[:, ::-1]
    ahead = ~np.logical_or.accumulate(backwards, axis=1)[:, ::-1].reshape(values.shape)
    if (carried & counted).any():
        logger.warning(
            "No exposure is given for %s, so the last known one was carried forward%s.",
            span(carried & (counted | ahead)),
            ", or the first one back" if carried[:, 0, 0].any() else "",
        )
    elif (carried & ahead)[np.ptp(exposure, axis=(1, 2)) > 0].any():
        logger.warning(
            "A forecast needs the exposure of the last %s, so the last known one was carried "
            "forward.",
            span(carried & ahead),
        )


def _predictors(grid: Grid, options: Options) -> dict[str, np.ndarray]:
    predictors = {}
    for name in as_list(options.predictors):
        column = grid.table.find(name, "predictors")
        values = grid.by_season(numbers.read_numbers(grid.table, [column], options.decimal), column)
        # A predictor on which all places agree also serves one that has no rows in a season.
        least, most = np.fmin.reduce(values), np.fmax.reduce(values)
        shared = np.array_equal(least, most, equal_nan=True)
        predictors[grid.table.name(column)] = np.where(shared, least, values)
    return predictors


def _summary(curves: Curves, grid: Grid) -> str:
    unit, calendar = grid.whole.unit, grid.whole.calendar
    observed = np.isfinite(curves.values)
    covered = grid.covered()[-len(curves.seasons) :]
    what = words.counted(len(curves.places), "place") if curves.places else repr(curves.name)
    rule = f" ({calendar.weeks} calendar)" if calendar and unit == "week" else ""
    last = np.flatnonzero(observed.reshape(-1, curves.exists.size).any(axis=0))[-1]
    season, point = divmod(last, curves.exists.shape[1])
    if curves.covariates is not None:  # the rows of their future values lack nothing
        covered = covered & (np.arange(covered.size) <= last).reshape(covered.shape)
    missing = (~observed & covered).sum()
    kind = "counts" if curves.integer else "values"
    when = "" if curves.dates is None else f", {curves.dates[season, point]}"
    return (
        f"{grid.table.origin}: read {what} by {unit}{rule} from "
        f"{grid.table.listing(grid.time.columns)}; {words.counted(len(curves.seasons), 'season')}, "
        f"{curves.seasons[0]} to {curves.seasons[-1]}; {observed.sum():,} {kind}, {missing:,} "
        f"missing; the last is {unit} {point + 1} of {curves.seasons[season]}{when}."
    )
