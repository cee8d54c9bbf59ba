"""Options that the commands share, in groups: the table, the model and the sampler."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from jaxfts.data.curves import Curves
    from jaxfts.model import Model


def option(panel: str, text: str, *flags: str, metavar: str | None = None, **rest: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, metavar=metavar, **rest)


_table = functools.partial(option, "Reading the table")
_column = functools.partial(_table, metavar="COL")
_model = functools.partial(option, "Model")
_sampler = functools.partial(option, "Sampler", metavar="N")


@dataclass(frozen=True)
class TableOptions:
    """The arguments of `read_counts`, under the same names."""

    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A CSV or Excel table. Without one: London's measles."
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
        str | None, _table("How weeks are numbered: mmwr, iso or date.", metavar="NAME")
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
    trials: Annotated[str | None, _column("The trials, for the binomial family.")] = None
    decimal: Annotated[str | None, _table("The decimal mark: . or ,", metavar="MARK")] = None
    encoding: Annotated[str | None, _table("The text's encoding.", metavar="NAME")] = None
    sheet: Annotated[str | None, _table("The workbook's sheet.", metavar="NAME")] = None
    since: Annotated[str | None, _table("Leave out earlier seasons.", metavar="SEASON")] = None

    def read(self) -> "Curves":
        """The data, which has a places axis only if there are several."""
        from jaxfts.data.reader import read_counts
        from jaxfts.datasets import london_measles

        given = _given(self)
        file, since = given.pop("file", None), given.pop("since", None)
        if not self.absent_as_zero:
            del given["absent_as_zero"]
        for name in ("count", "place"):
            if len(given.get(name, ())) == 1:
                given[name] = given[name][0]

        if file is not None:
            data = read_counts(file, all_places=True, **given)
        elif given:
            raise ValueError(f"`{next(iter(given))}=` says how to read a table: name the file too")
        else:
            data = london_measles()
        return data if since is None else data.since(since)


@dataclass(frozen=True)
class ModelOptions:
    family: Annotated[
        str, _model("negative_binomial, poisson, gaussian or binomial.", metavar="NAME")
    ] = "negative_binomial"
    factors: Annotated[
        int | None, _model("Seasonal shapes to learn. Default: up to 6.", metavar="K", min=1)
    ] = None

    def build(self) -> "Model":
        from jaxfts.model import Model

        return Model(family=self.family.replace("-", "_"), factors=self.factors)


@dataclass(frozen=True)
class SamplerOptions:
    """The settings of `fit`. One that is not given keeps the library's default."""

    chains: Annotated[int | None, _sampler("Chains.", min=1)] = None
    warmup: Annotated[int | None, _sampler("Sweeps to discard from each chain.", min=0)] = None
    draws: Annotated[int | None, _sampler("Draws to keep from each chain.", min=1)] = None
    thin: Annotated[int | None, _sampler("Sweeps for each kept draw.", min=1)] = None
    seed: Annotated[int, _sampler("The same seed gives the same result.", min=0)] = 0
    kernel: Annotated[str | None, _sampler("fast (default), paper or nuts.", metavar="NAME")] = None
    precision: Annotated[str | None, _sampler("float64 (default) or float32.", metavar="NAME")] = (
        None
    )

    def keywords(self) -> dict[str, Any]:
        return _given(self)


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a command's dataclass parameters as an option of its own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)
    }
    flat = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for name, each in own.items()
        for parameter in (_fields(groups[name]) if name in groups else [each])
    ]

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{each.name: values.pop(each.name) for each in _fields(group)})
        command(**values)

    expanded.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded


def _fields(group: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(group).parameters.values())


def _given(group: Any) -> dict[str, Any]:
    return {name: value for name, value in asdict(group).items() if value not in (None, [])}
