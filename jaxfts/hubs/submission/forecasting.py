"""From a hub's folder to a checked submission."""

import os
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.assembly import Model
from jaxfts.assembly.specification import family_name, has_term
from jaxfts.data.anomalies import recent_anomalies
from jaxfts.data.curves import Curves
from jaxfts.data.validation import logger
from jaxfts.files import atomic_path, write_figure
from jaxfts.hubs.checks import problems
from jaxfts.hubs.checks.checking import check_file
from jaxfts.hubs.checks.metadata import MODEL_ID, metadata, name_faults
from jaxfts.hubs.config.hub import CountTarget, Hub
from jaxfts.hubs.config.profile import Source
from jaxfts.hubs.config.releases import Releases, read_releases
from jaxfts.hubs.config.tables import write_table
from jaxfts.hubs.config.tasks import Round
from jaxfts.hubs.submission import convergence
from jaxfts.hubs.submission.cells import Cells, dates_needed, plan, without_summed_samples
from jaxfts.hubs.submission.known import Known, Selection, known_at
from jaxfts.hubs.submission.paths import PATHS, Forecaster, Part
from jaxfts.hubs.submission.rows import rows, sample_count
from jaxfts.results.diagnostics import Verdict
from jaxfts.sampling.devices import check_device, on_device
from jaxfts.sampling.progress import announce
from jaxfts.studies.engine.identity import name_of
from jaxfts.studies.method import Method
from jaxfts.terms import Trend

_DOTS_PER_INCH = 110
_RUNAWAY = 10  # a median this many times a place's largest count is more likely a fault than news
_LEAST_RECORD = 10  # a smaller largest count is taken as this, since small counts vary tenfold
_TOO_NARROW = "The forecast of {} is a sum of separate fits, so its intervals may be too narrow."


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
        poor = sum(not each.ok for each in self._verdicts.values())
        fits = f", {poor} of {len(self._verdicts)} fits not converged" * bool(poor)
        counts = f"{len(self.table):,} rows, {len(self.problems)} problems"
        return f"<Submission {self.file}: {counts}{fits}>"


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
    device: str | None = None,
    **sampler: Any,
) -> Submission:
    """Forecast one round from the data as it stood then, and write and check the submission.

    Args:
        hub: The hub's folder.
        round: The round's ID, usually its date. By default, the first that can use the latest
            data; or if all are over, the last with a release of its own.
        model_id: TEAM-MODEL, for the files' names.
        out: The folder for the submission, a page of plots and a metadata file to fill in.
        model: By default `Model.surveillance()`. It may be a callable `method(data, rng)`, as in a
            study.
        joint: Whether the places share one model, or are fitted one by one. If one by one, a total
            has no samples.
        locations: The hub's codes of those to forecast. By default, all that have counts.
        season_start: As for `read_counts`. By default, when the counts are lowest.
        exclude: As for `read_counts`.
        profile: What the hub says only in prose: a TOML file, or a dict like one.
        seed, device, sampler: As for `jaxfts.fit`. Without `draws`, it draws until converged.
    """
    check_device(device)
    if not (isinstance(model_id, str) and MODEL_ID.fullmatch(model_id)):
        raise ValueError(
            "`model_id=` must be TEAM-MODEL, with only letters, digits and _ in each part, such "
            f"as MyTeam-jaxfts; not {model_id!r}."
        )
    if Path(out).exists() and not Path(out).is_dir():
        raise ValueError(f"{out} is a file: give a folder for the submission.")
    forecaster = Forecaster(Model.surveillance() if model is None else model, joint, sampler)
    opened = Hub(hub, profile)
    if faults := " ".join(name_faults(opened, model_id)):
        raise ValueError(f"{faults} Choose another `model_id=`.")
    chosen = _open_round(opened) if round is None else opened.round(round)
    planned = _planned(opened, chosen, Selection(locations, season_start, exclude), joint)
    if sampler.get("checkpoint") and (planned[1:] or not joint):
        raise ValueError("`checkpoint=` holds one run: it needs one count, and `joint=True`.")

    parts = []
    with on_device(device, forecaster.work(known for known, _ in planned)) as choice:
        announce(choice, sampler.get("progress", True))
        for known, cells in planned:
            count = max(PATHS, *(sample_count(each) for one in cells for each in one.outputs))
            paths = forecaster.paths(known, dates_needed(cells), seed, count)
            parts.append(Part(known, cells, paths, opened.place_names(known.series)))
    submission = _write(opened, chosen, parts, Path(out), model_id, forecaster)
    _warn(submission, parts)
    return submission


def counts_of(hub: Hub, round: Round) -> list[CountTarget]:
    if not (found := hub.series(round)):
        names = ", ".join(map(repr, hub.definitions(round))) or "it describes none"
        raise ValueError(
            f"None of the round's targets is known to be a count ({names}). If one is, say so in "
            'a `profile=`: under [targets."NAME"], set kind = "count".'
        )
    return found


def _open_round(hub: Hub) -> Round:
    """The first round that can use the latest data, or else the last with a release of its own."""
    rounds = hub.in_order()
    releases = _available(hub, rounds[-1])[0][0][1]
    if coming := [each for each in rounds if releases.in_time(hub, each)[-1]]:
        return coming[0]
    last = ([each for each in rounds if releases.has_own(hub, each)] or rounds)[-1]
    logger.warning(
        "The hub's latest data, of %s, came after its last round, so the past round %s is "
        "forecast. `round=` chooses another.",
        *(releases.issued[-1], last.id),
    )
    return last


def _available(
    hub: Hub, round: Round
) -> tuple[list[tuple[CountTarget, Releases]], list[Exception]]:
    """The round's counts that have data, and why the others have none."""
    found, absent = [], list[Exception]()
    for series in counts_of(hub, round):
        try:
            found.append((series, read_releases(hub, series)))
        except FileNotFoundError as error:
            absent.append(error)
    if not found:
        raise absent[0]
    return found, absent


def _planned(
    hub: Hub, round: Round, asked: Selection, joint: bool
) -> list[tuple[Known, list[Cells]]]:
    """Each count's data and cells. Errors and notes come here, before any time is spent fitting."""
    planned, (found, absent), said = [], _available(hub, round), set[str]()
    for series, releases in found:
        known = known_at(hub, round, series, releases, asked)
        cells, notes = plan(hub, round, known)
        logger.info("%s", _described(round, known))
        if not joint and known.totals:
            cells, left_out = without_summed_samples(round, known, cells)
            notes += [*left_out, _TOO_NARROW.format(", ".join(known.totals))]
        for note in (*known.notes, *notes):
            if note not in said:
                logger.warning("%s", note)
            said.add(note)
        for anomaly in recent_anomalies(known.data):
            warnings.warn(
                _with_names(anomaly, hub.place_names(series)), RuntimeWarning, stacklevel=3
            )
        planned += [(known, cells)] if cells else []
    if not planned:
        raise ValueError(f"Counts give none of round {round.id}'s targets.")
    for each in absent:
        logger.warning("%s", each)
    for name, definition in hub.definitions(round).items():
        is_unknown = definition.kind == "skip" and name not in hub.profile.targets
        if is_unknown or (definition.kind != "skip" and definition.of is None):
            logger.warning("%r is left out: no `profile=` says how it follows from counts.", name)
    return planned


def _with_names(anomaly: str, names: Mapping[str, str]) -> str:
    """Put a place's name beside its code, since a bare code such as 42 would read as a count."""

    def named(code: re.Match[str]) -> str:
        return (
            f"{names[code[0]]} ({code[0]})" if names.get(code[0], code[0]) != code[0] else code[0]
        )

    return re.sub(r"(?:(?<=count of )|(?<=reports of ))[^, ]+", named, anomaly, count=1)


def _described(round: Round, known: Known) -> str:
    data, totals = known.data, "".join(f", and {name} as their total" for name in known.totals)
    return (
        f"Round {round.id}, {data.name}: the release of {known.issued}, with counts to "
        f"{known.latest_report}. {len(data.places or ())} places{totals}; the season "
        f"{data.seasons[-1]} began on {np.asarray(data.dates)[-1, 0]}."
    )


def _write(
    hub: Hub, round: Round, parts: list[Part], out: Path, model_id: str, forecaster: Forecaster
) -> Submission:
    from jaxfts.hubs.submission.plots import review_page

    table, stem = _table(round, parts, forecaster.joint), f"{round.id}-{model_id}"
    file = out / f"{stem}.{'csv' if 'csv' in round.formats else round.formats[0]}"
    write_table(table, file, round)
    figure = review_page(parts, f"{model_id}, round {round.id}")
    write_figure(figure, plots := out / f"{stem}.png", dpi=_DOTS_PER_INCH)
    data = {part.known.series.target.name: part.known.data for part in parts}
    # An earlier file may have been filled in.
    if not (about := out / f"{model_id}.yml").exists():
        with atomic_path(about) as temporary:
            temporary.write_text(metadata(hub, model_id, _methods(forecaster), [*data]), "utf-8")
    verdicts = {name: each for part in parts for name, each in part.paths.verdicts.items()}
    return Submission(file, plots, about, table, check_file(hub, file), data, verdicts)


def _table(round: Round, parts: list[Part], joint: bool) -> pd.DataFrame:
    """No two tasks may share a sample's ID, so each task's start where the last one's end.

    A shared ID declares a joint draw, so places that are fitted one by one each have their own,
    unless the hub asks for samples that span the places.
    """
    sizes = [sum(map(sample_count, task.outputs.values())) for task in round.tasks]
    places = np.unique([place for part in parts for place in part.known.locations])

    def first(known: Known, cells: Cells) -> int | np.ndarray:
        rules = (each.samples.compound for each in cells.outputs if each.samples)
        span_places = any(
            each is not None and {*known.series.naming_ids} - {*each} for each in rules
        )
        block = 0 if joint or span_places else np.searchsorted(places, cells.places)
        return 1 + sum(sizes[: cells.task]) + block * sum(sizes)

    tables = [
        rows(cells, part.paths, part.known.populations, first(part.known, cells))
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
    family = family_name(model).replace("_", " ")
    trend = " with a local trend" * has_term(model, Trend)
    places = "jointly" if forecaster.joint else "one by one"
    return (
        f"A Bayesian functional time series model of seasonal counts ({family} family){trend}, "
        f"fitted to the locations {places} by MCMC with jaxfts."
    )


def _runaways(part: Part) -> list[str]:
    """The places whose median, on some date, is far beyond any count that they have reported."""
    data = part.known.data
    places = data.places or ()
    medians = np.fmax.reduce(np.median(part.paths.counts[:, : len(places)], axis=0), axis=-1)
    records = np.nanmax(data.values, axis=(1, 2), initial=_LEAST_RECORD)
    return [name for name, far in zip(places, medians > _RUNAWAY * records, strict=True) if far]


def _warn(submission: Submission, parts: list[Part]) -> None:
    for part in parts:
        if places := _runaways(part):
            message = (
                f"The median of {part.known.series.target.name} in {', '.join(places)} rises past "
                f"{_RUNAWAY} times the largest count reported there. Look for a gap in reporting "
                "or a wild count, and leave it out with `exclude=`."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    verdicts = submission._verdicts
    if poor := {name: each for name, each in verdicts.items() if not each.ok}:
        name, verdict = next(iter(poor.items()))
        problem = f"{name}: {verdict.problem}"
        if len(verdicts) > 1:
            which = problems.some([*poor])
            problem = f"{len(poor)} of {len(verdicts)} fits have not converged ({which}). {problem}"
        convergence.warn(problem, convergence.merged(each.changes for each in poor.values()))
    if len(submission.problems):
        found = " ".join(line.strip() for line in problems.summary(submission.problems, 1))
        message = f"The hub would refuse {submission.file} as it stands. {found}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
