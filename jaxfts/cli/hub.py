"""`jaxfts hub`: forecast a round of a forecast hub, check a submission, or replay past rounds."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfts.cli.options import ConvergingOptions, HubModelOptions, expand_groups, option

_data = partial(option, "Data")
_submission = partial(option, "Submission")
_comparison = partial(option, "Comparison")
_Hub = Annotated[Path, typer.Argument(metavar="HUB", help="The folder of a clone of the hub.")]
_Profile = Annotated[
    Path | None, _data("A TOML file of what the hub says only in prose.", metavar="FILE")
]


@dataclass(frozen=True)
class DataOptions:
    location: Annotated[
        list[str] | None, _data("Keep this one; may be repeated. Default: all.", metavar="CODE")
    ] = None
    exclude: Annotated[
        list[str] | None, _data("Leave out these counts.", metavar="[CODE:]DATE[..DATE]")
    ] = None
    season_start: Annotated[
        str | None, _data("A month's name or a week. Default: the yearly low.", metavar="WHEN")
    ] = None
    joint: Annotated[
        bool, _data("Fit the places in one model, or each alone.", "--joint/--separate")
    ] = True
    profile: _Profile = None

    def keywords(self) -> dict[str, Any]:
        given = dict(vars(self))
        return given | {"locations": given.pop("location") or None}


def forecast(
    hub: _Hub,
    model_id: Annotated[str, _submission("For the files' names.", metavar="TEAM-MODEL")],
    data: DataOptions,
    model: HubModelOptions,
    sampler: ConvergingOptions,
    round: Annotated[
        str | None, _submission("Default: the open round, or else the last.", metavar="ID")
    ] = None,
    out: Annotated[Path, _submission("The folder to write in.", metavar="DIR")] = Path(
        "submission"
    ),
    checkpoint: Annotated[
        Path | None,
        _submission("Save the run here as it goes; the same command resumes it.", metavar="FILE"),
    ] = None,
) -> None:
    """Forecast a round from the hub's data as it stood then.

    Writes and checks the submission, with a page of plots and a metadata file to fill in.
    """
    from jaxfts.cli import hub_run

    wanted = {"model_id": model_id, "round": round, "checkpoint": checkpoint, **data.keywords()}
    hub_run.forecast(hub, out, model, sampler, wanted)


def check(
    hub: _Hub,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Submissions.")],
    every: Annotated[bool, typer.Option("--all", help="List every problem.")] = False,
    profile: _Profile = None,
) -> None:
    """Say which rows of a submission break which of the hub's rules."""
    from jaxfts.cli import hub_check

    hub_check.check(hub, files, profile, every)


def backtest(
    hub: _Hub,
    data: DataOptions,
    model: HubModelOptions,
    sampler: ConvergingOptions,
    against: Annotated[
        str, _comparison("The hub's models. Scores are relative to the first.", metavar="A,B")
    ] = "",
    rounds: Annotated[
        str, _comparison("Rounds and ranges. Default: all that can be.", metavar="A:B,C")
    ] = "",
    target: Annotated[
        str | None, _comparison("The count to score. Default: the first.", metavar="NAME")
    ] = None,
    name: Annotated[
        str | None, _comparison("Our model's; a new one adds it to the folder.", metavar="TEXT")
    ] = None,
    scheduler: Annotated[
        str | None, _comparison("Run on this Dask scheduler's workers.", metavar="ADDRESS")
    ] = None,
    out: Annotated[
        Path, _comparison("The folder; the same command resumes it.", metavar="DIR")
    ] = Path("hub-backtest"),
) -> None:
    """Forecast past rounds, each from its own release, and score them beside the hub's models.

    Writes scores.csv, forecasts.csv, runs.csv and a plot.
    """
    from jaxfts.cli import hub_run

    wanted = {"against": _listed(against), "rounds": _listed(rounds) or None, "target": target}
    hub_run.backtest(hub, out, model, sampler, name, scheduler, wanted | data.keywords())


def _listed(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


app = typer.Typer(help="Work with a forecast hub in the hubverse format.")
_EXAMPLES = {
    forecast: "forecast FluSight-forecast-hub --round 2025-01-04 --model-id MyTeam-jaxfts",
    check: "check FluSight-forecast-hub submission/2025-01-04-MyTeam-jaxfts.csv",
    backtest: "backtest FluSight-forecast-hub --against FluSight-ensemble,FluSight-baseline",
}
for _command, _example in _EXAMPLES.items():
    app.command(epilog=f"Example: jaxfts hub {_example}")(expand_groups(_command))  # type: ignore[arg-type]
