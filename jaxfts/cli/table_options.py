"""The options that say how to read a table."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxfts.cli.options import given_fields, option

if TYPE_CHECKING:
    from jaxfts.data.curves import Curves

_table = functools.partial(option, "Reading the table")
_column = functools.partial(_table, metavar="COL")


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `read_counts`, under the same names; but `real` is `integer=False`."""

    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A CSV, Excel or Parquet table. Without one: London's measles."
        ),
    ] = None
    count: Annotated[list[str] | None, _column("The counts. Repeat it for several places.")] = None
    exposure: Annotated[
        str | None, _table("Population: a column, or a file of it by year.", metavar="COL|FILE")
    ] = None
    place: Annotated[
        list[str] | None, _table("Keep this place; may be repeated. Default: all.", metavar="NAME")
    ] = None
    place_column: Annotated[str | None, _column("The column that names the places.")] = None
    date: Annotated[str | None, _column("The dates.")] = None
    year: Annotated[str | None, _column("The years, or season labels.")] = None
    week: Annotated[str | None, _column("The week numbers.")] = None
    month: Annotated[str | None, _column("The months.")] = None
    season_start: Annotated[
        str | None, _table("A month's name, or a week or month number.", metavar="WHEN")
    ] = None
    calendar: Annotated[
        str | None,
        _table("How weeks are numbered: mmwr, iso, date, january or january52.", metavar="NAME"),
    ] = None
    dayfirst: Annotated[
        bool | None, _table("How to read 03/04/2024.", "--dayfirst/--monthfirst")
    ] = None
    absent_as_zero: Annotated[
        bool, _table("A period with no row had no cases.", "--absent-as-zero")
    ] = False
    predictors: Annotated[
        list[str] | None, _column("A predictor of each season; may be repeated.", "--predictor")
    ] = None
    covariates: Annotated[
        list[str] | None, _column("A predictor of each period; may be repeated.", "--covariate")
    ] = None
    trials: Annotated[str | None, _column("The trials, for the binomial family.")] = None
    decimal: Annotated[str | None, _table("The decimal mark: . or ,", metavar="MARK")] = None
    encoding: Annotated[str | None, _table("The text's encoding.", metavar="NAME")] = None
    sheet: Annotated[str | None, _table("The workbook's sheet.", metavar="NAME")] = None
    where: Annotated[
        list[str] | None, _table("Keep only such rows; may be repeated.", metavar="COL=VALUE")
    ] = None
    missing: Annotated[
        list[str] | None, _table("Marks of a missing count, as U,N or negative.", metavar="MARKS")
    ] = None
    empty_as_zero: Annotated[bool, _table("An empty cell means no cases.", "--empty-as-zero")] = (
        False
    )
    cumulative: Annotated[bool, _table("The counts are running totals.", "--cumulative")] = False
    line_list: Annotated[
        str | None, _table("Each row is a case: count by day, week or month.", metavar="PERIOD")
    ] = None
    real: Annotated[bool, _table("Real values, for --family normal.", "--real")] = False
    as_of: Annotated[str | None, _table("Use no later release of the counts.", metavar="DATE")] = (
        None
    )
    exclude: Annotated[
        list[str] | None,
        _table("Leave out a date, or FIRST..LAST; may be repeated.", metavar="[PLACE:]DATES"),
    ] = None
    since: Annotated[str | None, _table("Leave out earlier seasons.", metavar="SEASON")] = None

    def read(self) -> "Curves":
        """The data, which has a places axis only if there are several."""
        from jaxfts.data.exclusion import without
        from jaxfts.data.reader import read_table
        from jaxfts.data.reading.options import Options
        from jaxfts.datasets import london_measles

        given = given_fields(self)
        file, since = given.pop("file", None), given.pop("since", None)
        given = {name: value for name, value in given.items() if value or name == "dayfirst"}
        for name in ("count", "place"):
            if len(given.get(name, ())) == 1:
                given[name] = given[name][0]

        if file is not None:
            integer = not given.pop("real", False)
            data = read_table(file, Options(all_places=True, integer=integer, **given))
        elif extra := [name for name in given if name != "exclude"]:
            raise ValueError(f"`{extra[0]}=` says how to read a table: name the file too")
        else:
            data = without(london_measles(), self.exclude)
        return data if since is None else data.since(since)
