"""From a hub's folder to a checked submission."""

import logging
import os
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxfts.data.anomalies import recent_anomalies
from jaxfts.data.curves import Curves
from jaxfts.files import atomic_path
from jaxfts.hubs import problems
from jaxfts.hubs.cells import Cells, dates_needed, plan
from jaxfts.hubs.checking import MODEL_ID, check_file
from jaxfts.hubs.hub import Hub, Series
from jaxfts.hubs.known import Known, Selection, known_at
from jaxfts.hubs.metadata import metadata
from jaxfts.hubs.paths import PATHS, Forecaster, default_model
from jaxfts.hubs.profile import Source
from jaxfts.hubs.releases import read_releases
from jaxfts.hubs.rows import rows, sample_count
from jaxfts.hubs.tables import write_table
from jaxfts.hubs.tasks import Round
from jaxfts.model import Model
from jaxfts.results.diagnostics import ConvergenceWarning, Verdict
from jaxfts.studies.identity import name_of
from jaxfts.studies.method import Method

if TYPE_CHECKING:
    from jaxfts.hubs.plots import Drawn

logger = logging.getLogger("jaxfts")

_DOTS_PER_INCH = 110


@dataclass(frozen=True, eq=False, repr=False)
class Submission:
    """What `forecast` wrote.

    Attributes:
        file, plots, metadata: The paths of the submission, its page of plots and the model's
            metadata.
        table: The submission's rows.
        problems: What `check` found in it.
        data: The counts that were fitted, by their target's name.
    """

    file: Path
    plots: Path
    metadata: Path
    table: pd.DataFrame
    problems: pd.DataFrame
    data: dict[str, Curves]
    _verdicts: dict[str, Verdict] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Submission {self.file}: {len(self.table):,} rows, {len(self.problems)} problems>"


def forecast(
    hub: str | os.PathLike[str],
    round: Any = None,
    *,
    model_id: str,
    out: str | os.PathLike[str] = "submission",
    model: Model | Method | None = None,
    joint: bool = True,
    locations: Collection[str] | None = None,
    season_start: int | str | None = None,
    exclude: Sequence[Any] | None = None,
    profile: Source = None,
    seed: int = 0,
    **sampler: Any,
) -> Submission:
    """Forecast one round from the data as it stood then, and write and check the submission.

    Args:
        hub: The hub's folder.
        round: The round's ID, usually its date. By default, the first that can use the latest data.
        model_id: TEAM-MODEL, for the files' names.
        out: The folder for the submission, a page of plots and a metadata file to fill in.
        model: By default NB-FTS. It may be a callable `method(data, rng)`, as in a study.
        joint: Whether the places share one model, or are fitted one by one.
        locations: The hub's codes of those to forecast. By default, all that have counts.
        season_start: As for `read_counts`. By default, when the counts are lowest.
        exclude: As for `read_counts`.
        profile: What the hub says only in prose: a TOML file, or a dict like one.
        seed, sampler: The arguments of `jaxfts.fit`. Without `draws`, it draws until converged.
    """
    if not (isinstance(model_id, str) and MODEL_ID.fullmatch(model_id)):
        raise ValueError(
            "`model_id=` must be TEAM-MODEL, with only letters, digits and _ in each part, such "
            f"as MyTeam-jaxfts; not {model_id!r}."
        )
    if Path(out).exists() and not Path(out).is_dir():
        raise ValueError(f"{out} is a file: give a folder for the submission.")
    forecaster = Forecaster(default_model() if model is None else model, joint, sampler)
    opened = Hub(hub, profile)
    chosen = _latest_round(opened) if round is None else opened.round(round)
    planned = _planned(opened, chosen, Selection(locations, season_start, exclude))
    if sampler.get("checkpoint") and (planned[1:] or not joint):
        raise ValueError("`checkpoint=` holds one run: it needs one count, fitted jointly.")

    from jaxfts.hubs.plots import Drawn

    parts = []
    for known, cells in planned:
        count = max(PATHS, *(sample_count(each) for one in cells for each in one.outputs))
        paths = forecaster.paths(known, dates_needed(cells), seed, count)
        parts.append(Drawn(known, cells, paths, opened.place_names(known.series)))
    submission = _write(opened, chosen, parts, Path(out), model_id, forecaster)
    _warn(submission)
    return submission


def counts_of(hub: Hub, round: Round) -> list[Series]:
    if not (found := hub.series(round)):
        names = ", ".join(map(repr, hub.definitions(round))) or "it describes none"
        raise ValueError(
            f"None of the round's targets is known to be a count ({names}). If one is, say so in "
            'a `profile=`: under [targets."NAME"], set kind = "count".'
        )
    return found


def _latest_round(hub: Hub) -> Round:
    rounds = sorted(hub.rounds.values(), key=lambda each: hub.cutoff(each).item())
    issued = read_releases(hub, counts_of(hub, rounds[-1])[0]).issued[-1]
    for round in rounds:
        if hub.cutoff(round) >= issued:
            return round
    raise ValueError(
        f"The hub's latest data, of {issued}, came after its last round: choose a past one, such "
        f"as `round={rounds[-1].id}`."
    )


def _planned(hub: Hub, round: Round, asked: Selection) -> list[tuple[Known, list[Cells]]]:
    """All that can be refused or left out is, before any time goes into sampling."""
    planned, absent = [], []
    for series in counts_of(hub, round):
        try:
            releases = read_releases(hub, series)
        except FileNotFoundError as error:
            absent.append(error)
            continue
        known = known_at(hub, round, series, releases, asked)
        cells, notes = plan(hub, round, known)
        logger.info("%s", _described(round, known))
        for note in (*known.notes, *notes):
            logger.warning("%s", note)
        for anomaly in recent_anomalies(known.data):
            warnings.warn(anomaly, RuntimeWarning, stacklevel=3)
        planned += [(known, cells)] if cells else []
    if not planned:
        raise (absent or [ValueError(f"Counts give none of round {round.id}'s targets.")])[0]
    for each in absent:
        logger.warning("%s", each)
    for name, definition in hub.definitions(round).items():
        is_unknown = definition.kind == "skip" and name not in hub.profile.targets
        if is_unknown or (definition.kind != "skip" and definition.of is None):
            logger.warning("%r is left out: no `profile=` says how it follows from counts.", name)
    return planned


def _described(round: Round, known: Known) -> str:
    data, totals = known.data, "".join(f", and {name} as their total" for name in known.totals)
    return (
        f"Round {round.id}, {data.name}: the release of {known.issued}, with counts to "
        f"{known.latest_report}. {len(data.places or ())} places{totals}; the season "
        f"{data.seasons[-1]} began on {np.asarray(data.dates)[-1, 0]}."
    )


def _write(
    hub: Hub, round: Round, parts: list["Drawn"], out: Path, model_id: str, forecaster: Forecaster
) -> Submission:
    from matplotlib import pyplot as plt

    from jaxfts.hubs.plots import review_page

    table, stem = _table(round, parts), f"{round.id}-{model_id}"
    file = out / f"{stem}.{'csv' if 'csv' in round.formats else round.formats[0]}"
    write_table(table, file, round)
    figure = review_page(parts, f"{model_id}, round {round.id}")
    with atomic_path(plots := out / f"{stem}.png") as temporary:
        figure.savefig(temporary, dpi=_DOTS_PER_INCH)
    plt.close(figure)
    data = {part.known.series.target.name: part.known.data for part in parts}
    # An earlier file may have been filled in.
    if not (about := out / f"{model_id}.yml").exists():
        with atomic_path(about) as temporary:
            temporary.write_text(metadata(hub, model_id, _methods(forecaster), [*data]), "utf-8")
    verdicts = {name: each for part in parts for name, each in part.paths.verdicts.items()}
    return Submission(file, plots, about, table, check_file(hub, file), data, verdicts)


def _table(round: Round, parts: list["Drawn"]) -> pd.DataFrame:
    """No two tasks may share a sample's ID, so each task's start where the last one's end."""
    sizes = [sum(map(sample_count, task.outputs.values())) for task in round.tasks]
    tables = [
        rows(cells, part.paths, part.known.populations, 1 + sum(sizes[: cells.task]))
        for part in parts
        for cells in part.cells
    ]
    table = pd.concat(tables, ignore_index=True)[round.columns]
    if unknown := int(table["value"].isna().sum()):
        logger.warning("%d rows are left out: they need a count that was never reported.", unknown)
    # Tasks may overlap, as when one has the required horizons and another has them all.
    return table.dropna(subset="value").drop_duplicates(round.columns[:-1], ignore_index=True)


def _methods(forecaster: Forecaster) -> str:
    if not isinstance(model := forecaster.model, Model):
        return name_of(model)
    places = "jointly" if forecaster.joint else "one by one"
    return (
        f"A Bayesian functional time series model of seasonal counts ({model.family} family), "
        f"fitted to the locations {places} by MCMC with jaxfts."
    )


def _warn(submission: Submission) -> None:
    for name, verdict in submission._verdicts.items():
        if not verdict.ok:
            changes = " ".join(f"`{key}={value}`" for key, value in verdict.changes.items())
            message = f"{name}: {verdict.problem} Run again with {changes}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if len(submission.problems):
        found = " ".join(line.strip() for line in problems.summary(submission.problems, 1))
        message = f"The hub would refuse {submission.file} as it stands. {found}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
