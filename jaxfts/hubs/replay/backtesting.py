"""Replay a hub's past rounds, and score our models beside the hub's."""

import logging
import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.assembly import Model
from jaxfts.data.validation import logger, whole_number
from jaxfts.hubs.checks.problems import some
from jaxfts.hubs.config.hub import CountTarget, Hub
from jaxfts.hubs.config.profile import Source
from jaxfts.hubs.config.releases import Releases, read_releases
from jaxfts.hubs.config.seasons import find_calendar
from jaxfts.hubs.config.tables import SUFFIXES, numbers, read_table
from jaxfts.hubs.config.tasks import Round, is_date
from jaxfts.hubs.replay.comparison import Comparison, cell_scores
from jaxfts.hubs.replay.running import PastRound, has_converged, replay
from jaxfts.hubs.submission import convergence
from jaxfts.hubs.submission.cells import plan
from jaxfts.hubs.submission.forecasting import counts_of
from jaxfts.hubs.submission.known import Selection, known_at
from jaxfts.hubs.submission.paths import Forecaster
from jaxfts.sampling.devices import check_device
from jaxfts.studies.arguments import as_list
from jaxfts.studies.engine.dispatch import check_client
from jaxfts.studies.engine.store import Record
from jaxfts.studies.forecasts.forecasters import Plain, resolve
from jaxfts.studies.method import Method

_CELL = ["location", "date"]
_ModelLike = Model | Method | str
Models = _ModelLike | Sequence[_ModelLike] | Mapping[str, _ModelLike]


def backtest(
    hub: str | os.PathLike[str],
    models: Models | None = None,
    *,
    against: str | Iterable[str] = (),
    rounds: Any = None,
    target: str | None = None,
    joint: bool = True,
    locations: Collection[str] | None = None,
    season_start: int | str | None = None,
    exclude: Sequence[Any] | None = None,
    profile: Source = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = True,
    **sampler: Any,
) -> Comparison:
    """Forecast past rounds, each from its own release, and score the quantiles of one count.

    Args:
        hub: The hub's folder. Its latest release is the truth.
        models: `Model`s, the names of a study's methods, or callables ``method(data, rng)``; a
            dict names them. By default `Model.surveillance()`.
        against: The IDs of the hub's models to score too. Relative scores divide by the first's.
        rounds: Their IDs, or ranges such as "2024-11-23:2025-01-04". By default, all that have a
            release of their own and a file from each of `against`.
        target: The count to score. By default the first.
        out: A folder that takes each round as it finishes. The same call resumes from it.
        client: A ``dask.distributed.Client`` whose workers run the rounds.
        device: "cpu" or "gpu", here or on the workers. By default, the one that suits the work.
        progress: Whether to show the device and a progress bar on a terminal.
        joint, locations, season_start, exclude, profile, seed, sampler: As for `forecast`.
    """
    check_client(client)
    check_device(device, is_local=client is None)
    seed = whole_number("seed", seed, least=0)
    forecasters = _forecasters(Model.surveillance() if models is None else models, joint, sampler)
    others = list(dict.fromkeys([against] if isinstance(against, str) else against))
    if both := forecasters.keys() & others:
        raise ValueError(f"{both.pop()} is one of the hub's models: give ours another name.")
    opened = Hub(hub, profile)
    series = _series(opened, target)
    truth = read_releases(opened, series)
    files = {name: _files(opened, name) for name in others}
    asked = Selection(locations, season_start, exclude)
    pasts = _pasts(opened, series, truth, _rounds(opened, rounds, truth, files), asked)
    levels = _levels(pasts)
    # The hub's files are read first, so that a fault in one costs no sampling.
    theirs = {
        name: [_submitted(paths[past.round.id], past, levels) for past in pasts]
        for name, paths in files.items()
    }
    records = replay(
        pasts,
        forecasters,
        levels,
        seed=seed,
        out=out,
        client=client,
        device=device,
        progress=progress,
    )
    runs = _runs(records, forecasters)
    ours = {
        name: [None if each.reason else _quantiles(each) for each in found]
        for name, found in records.items()
    }
    forecasts = _scored(pasts, ours | theirs, truth, season_start)
    if len(failed := runs[runs["reason"] != ""]):
        first = failed.iloc[0]
        message = (
            f"{len(failed)} of {len(runs)} forecasts failed, and their rounds are left out for "
            f"every model. {first['model']} in {first['round']}: {first['reason']}"
        )
        if forecasts.empty:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if forecasts.empty:
        raise ValueError("No cell has a truth and a forecast from every model: compare fewer.")
    _warn_of_poor_fits(runs, records, is_stored=out is not None)
    return Comparison(forecasts, runs, (others or [*forecasters])[0])


def _forecasters(models: Models, joint: bool, sampler: dict[str, Any]) -> dict[str, Forecaster]:
    if held := {"checkpoint", "start"} & sampler.keys():
        raise TypeError(f"{held.pop()} belongs to one fit; `out=` resumes a backtest.")
    given = models.values() if isinstance(models, Mapping) else np.ravel(np.array(models, object))
    if not all(isinstance(each, Model | str) or callable(each) for each in given):
        raise TypeError(
            "models takes Models, names or callables; give `draws=` and the like apart."
        )
    return {
        name: Forecaster(
            each.method if isinstance(each, Plain) else each.method.model,
            joint,
            sampler | {"progress": False},
        )
        for name, each in resolve(models).items()
    }


def _series(hub: Hub, target: str | None) -> CountTarget:
    rounds = list(hub.rounds.values())
    found = {each.target.name: each for round in rounds for each in hub.series(round)}
    if target is None:
        return next(iter(found.values()), None) or counts_of(hub, rounds[-1])[0]
    if target not in found:
        raise ValueError(f"`target=` must be one of the hub's counts: {', '.join(found)}.")
    return found[target]


def _files(hub: Hub, model: str) -> dict[str, Path]:
    """A model's submissions, by round."""
    home = hub.model_output
    models = sorted(each.name for each in home.glob("*") if each.is_dir())
    if model not in models:
        raise ValueError(f"{home} has no model {model!r}. It has {', '.join(models) or 'none'}.")
    files = (path for path in sorted((home / model).iterdir()) if path.suffix in SUFFIXES)
    return {path.name.split(".")[0].removesuffix(f"-{model}"): path for path in files}


def _rounds(
    hub: Hub, asked: Any, releases: Releases, files: dict[str, dict[str, Path]]
) -> list[Round]:
    """The rounds asked for. One that cannot be replayed is an error, unless it is in a range."""

    def obstacle(round: Round) -> str | None:
        if not releases.has_own(hub, round):
            return "the hub keeps no release of the data as it stood then"
        absent = [name for name, paths in files.items() if round.id not in paths]
        return f"{absent[0]} has no file" if absent else None

    ordered = hub.in_order()
    chosen = set()
    for item in as_list(":" if asked is None else asked):
        if isinstance(item, str) and ":" in item:
            first, last = (_end_of_range(hub, text) for text in item.split(":", 1))
            inside = (each for each in ordered if not (each.date < first or each.date > last))
            chosen |= {each.id for each in inside if obstacle(each) is None}
        elif reason := obstacle(round := hub.round(item)):
            raise ValueError(f"Round {round.id} cannot be replayed: {reason}.")
        else:
            chosen.add(round.id)
    if not chosen:
        raise ValueError(
            "No round has both a release of its own and a file from each model. The hub's "
            f"releases are of {some(releases.issued.astype(str).tolist())}."
        )
    return [each for each in ordered if each.id in chosen]


def _end_of_range(hub: Hub, text: str) -> Any:
    """The date of a round, or any date. An open end is NaT, which excludes no date."""
    return np.datetime64(text, "D") if is_date(text) or not text else hub.round(text).date


def _pasts(
    hub: Hub, series: CountTarget, releases: Releases, rounds: list[Round], asked: Selection
) -> list[PastRound]:
    """The rounds that ask for quantiles of a date with a truth."""
    pasts, name = [], series.target.name
    for round in rounds:
        for own in (each for each in hub.series(round) if each.target.name == name):
            # Only the last round has all the dates that `exclude` may name.
            with nullcontext() if round is rounds[-1] else _unlogged():
                known = known_at(hub, round, own, releases, asked)
            found = [
                replace(cells, outputs=[output])
                for cells in plan(hub, round, known)[0]
                for output in cells.outputs
                if cells.target.name == name and output.name == "quantile"
            ]
            if found and found[0].dates.min() <= releases.dates[-1]:
                pasts.append(PastRound(round, known, found[0]))
    if not pasts:
        raise ValueError(f"None of those rounds asks for quantiles of {name!r} that have a truth.")
    if len({int(past) for past in pasts}) < len(pasts):
        raise ValueError("Two of those rounds have the same date: choose one with `rounds=`.")
    for note in dict.fromkeys(note for past in pasts for note in past.known.notes):
        logger.warning("%s", note)
    return pasts


@contextmanager
def _unlogged() -> Iterator[None]:
    def drop(_: logging.LogRecord) -> bool:
        return False

    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _levels(pasts: list[PastRound]) -> list[float]:
    """The levels that every round requires, or if it requires none, allows."""
    ids = [past.cells.outputs[0].ids for past in pasts]
    shared = set.intersection(*({*map(float, each.required or each.listed)} for each in ids))
    if not shared:
        raise ValueError("Those rounds have no quantile level in common: choose fewer.")
    return sorted(shared)


def _submitted(path: Path, past: PastRound, levels: list[float]) -> pd.DataFrame:
    """A hub model's quantiles of the round's cells, by location and date."""
    table, names = read_table(path), past.round.free_ids
    if absent := [name for name in past.round.columns if name not in table]:
        raise ValueError(f"{path} has no column {absent[0]}: check that file to learn more.")
    cells = past.cells.ids[names].assign(
        _place=past.cells.places, _date=past.cells.dates.astype("M8[s]")
    )
    rows = table[table["output_type"] == "quantile"].merge(cells, on=names)
    rows = rows.assign(_level=numbers(rows["output_type_id"]), value=numbers(rows["value"]))
    if rows.duplicated(["_place", "_date", "_level"]).any():
        raise ValueError(f"{path} has a quantile twice: check that file to learn more.")
    wide = rows.pivot(index=["_place", "_date"], columns="_level", values="value")
    return wide.reindex(columns=levels).rename_axis(_CELL)


def _quantiles(record: Record) -> pd.DataFrame:
    return record.forecasts.set_index(_CELL).rename(columns=float)


def _runs(records: Mapping[str, list[Record]], ours: Mapping[str, Forecaster]) -> pd.DataFrame:
    figures = ("ess", "seconds", "cpu_seconds", "reason")
    fitted = {name for name, each in ours.items() if isinstance(each.model, Model)}
    return pd.DataFrame(
        {"model": name, "round": each.labels["round"], "release": each.labels["release"]}
        | {figure: getattr(each, figure) for figure in figures}
        | {"converged": has_converged(each, name in fitted)}
        for name, found in records.items()
        for each in found
    ).astype({"converged": "boolean"})


def _warn_of_poor_fits(
    runs: pd.DataFrame, records: Mapping[str, list[Record]], is_stored: bool
) -> None:
    for name, own in runs.groupby("model", sort=False):
        if poor := own["round"][~own["converged"].fillna(True)].tolist():
            convergence.warn(
                f"{name} has not converged in {len(poor)} of {len(own)} rounds ({some(poor)}), "
                "which are scored all the same.",
                convergence.merged(each.labels.get("changes", {}) for each in records[name]),
                " and another `out=`" * is_stored,
            )
        if len(unknown := own["ess"][own["converged"].isna()].dropna()):
            logger.warning(
                "The folder does not say whether %s converged in %d of %d rounds, whose least ESS "
                "is %.0f. Run again with another `out=` to have them judged.",
                *(name, len(unknown), len(own), unknown.min()),
            )


def _horizons(past: PastRound) -> np.ndarray:
    """Each cell's horizon: the hub's own, or if it has none, the rank of the cell's date."""
    if past.round.tasks[past.cells.task].listed(past.round.horizon):
        return past.cells.ids[past.round.horizon].to_numpy().astype(int)
    return np.unique(past.cells.dates, return_inverse=True)[1] + 1


def _scored(
    pasts: list[PastRound],
    quantiles: Mapping[str, Sequence[pd.DataFrame | None]],
    truth: Releases,
    season_start: int | str | None,
) -> pd.DataFrame:
    """A cell counts only if it has a truth, and every model gave all its quantiles."""
    calendar = find_calendar(truth.dates, truth.counts[-1], season_start)
    index = pd.MultiIndex.from_product([truth.places, truth.dates.astype("M8[s]")])
    counts = pd.Series(truth.counts[-1].ravel(), index)
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in quantiles}
    for number, past in enumerate(pasts):
        found = {name: each[number] for name, each in quantiles.items()}
        cells, date = past.cells, np.array([past.round.date])
        index = pd.MultiIndex.from_arrays([cells.places, cells.dates.astype("M8[s]")])
        given = {name: each.reindex(index) for name, each in found.items() if each is not None}
        if len(given) < len(found):
            continue
        true = counts.reindex(index).to_numpy()
        kept = np.isfinite(np.column_stack([true, *given.values()])).all(axis=1)
        labels = pd.DataFrame(
            {
                "round": past.round.id,
                "season": calendar.labels(calendar.locate(date)[0])[0],
                "scope": np.where(np.isin(cells.places, [*past.known.totals]), "total", "place"),
                "location": cells.places,
                "horizon": _horizons(past),
                "date": index.get_level_values(1),
                "truth": true,
            }
        )[kept]
        for name, table in given.items():
            tables[name].append(labels.assign(**cell_scores(true[kept], table[kept])))
    parts = [table.assign(model=name) for name, found in tables.items() for table in found]
    if not parts:
        return pd.DataFrame()
    return pd.concat(parts).set_index("model").reset_index()
