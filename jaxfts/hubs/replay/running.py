"""Our models' quantiles in past rounds, kept in a study's folder as they arrive.

A record holds quantiles and no scores, so it outlives revisions of the truth. Its number is its
round's date, so rounds can be added. The folder's settings carry this layout's own version.
A fitted model's record has the label `changes`: the settings that should make it converge, if any.
"""

import hashlib
import json
import logging
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.hubs.config.tasks import Round
from jaxfts.hubs.submission import convergence
from jaxfts.hubs.submission.cells import Cells
from jaxfts.hubs.submission.known import Known
from jaxfts.hubs.submission.paths import Forecaster
from jaxfts.model import Model
from jaxfts.model.specification import to_json
from jaxfts.results import intervals
from jaxfts.results.diagnostics import MIN_SPREAD_ESS
from jaxfts.studies.engine import dispatch
from jaxfts.studies.engine.identity import describe, digest
from jaxfts.studies.engine.store import Record, Store
from jaxfts.studies.forecasts.tasks import small_seed

VERSION = 1
_VERSION_KEY = "hub_backtest"


@dataclass(frozen=True)
class Past:
    """One round to replay: all that a worker gets of the hub."""

    round: Round
    known: Known
    cells: Cells

    @property
    def index(self) -> int:
        return int(str(self.round.date).replace("-", ""))

    @cached_property
    def labels(self) -> dict[str, str]:
        """`inputs` and `earlier` change with anything that the forecast is made from."""
        cells = digest(self.cells.places), digest(self.cells.dates.astype(str))
        inputs = digest(" ".join([digest(self.known.data), *cells, json.dumps(self.known.totals)]))
        labels = {"round": self.round.id, "release": str(self.known.issued), "inputs": inputs}
        if (releases := self.known.data.releases) is None:
            return labels
        counts = np.nan_to_num(releases, nan=-1).astype("<i8")
        return labels | {"earlier": digest(hashlib.sha256(counts.tobytes()).hexdigest())}

    def gave(self, record: Record) -> bool:
        """A record without `earlier` may be from a jaxfts whose models saw no earlier releases."""
        inputs = {name: each for name, each in record.labels.items() if name != "changes"}
        return not record.reason and inputs.items() <= self.labels.items()


def has_converged(record: Record, is_fitted: bool) -> bool | None:
    """None if there was no fit, or if the record has only an ESS, and not one plainly too low."""
    if "changes" in record.labels:
        return not record.labels["changes"]
    has_chains = not record.reason and (is_fitted or np.isfinite(record.ess))
    return False if has_chains and not record.ess > MIN_SPREAD_ESS else None


@dataclass(frozen=True)
class _Job:
    name: str
    forecaster: Forecaster
    past: Past


def replay(
    rounds: list[Past],
    forecasters: Mapping[str, Forecaster],
    levels: list[float],
    *,
    seed: int,
    out: str | os.PathLike[str] | None,
    client: Any,
    progress: bool,
) -> dict[str, list[Record]]:
    """Run what the folder lacks. Its other models are returned too, if they have every round."""
    store = None if out is None else Store(out)
    done: dict[str, dict[int, Record]] = {name: {} for name in forecasters}
    if store:
        target = rounds[0].cells.target.name
        _open(store, {"target": target, "levels": levels, "seed": seed}, forecasters)
        for name in store.methods():
            stored = store.read(name)
            valid = {
                past.index: stored[past.index]
                for past in rounds
                if past.index in stored and past.gave(stored[past.index])
            }
            if name in done or len(valid) == len(rounds):
                done[name] = valid
            else:
                logging.getLogger("jaxfts").warning(
                    f"{name} is left out: {out} has its forecasts from these data for only "
                    f"{len(valid)} of the {len(rounds)} rounds. Run that model again to add it."
                )
    jobs = [
        _Job(name, forecaster, past)
        for name, forecaster in forecasters.items()
        for past in rounds
        if past.index not in done[name]
    ]
    # Rounds in a local cluster's threads could leave their filter of convergence warnings behind.
    with warnings.catch_warnings(), dispatch.progress_bar(progress) as bar:
        total = len(rounds) * len(forecasters)
        counter = bar.add_task("Rounds", total=total, completed=total - len(jobs))
        finished = dispatch.run_jobs(_run, (levels, seed), jobs, client, _failure)
        with closing(finished):  # so that a failed write cancels the jobs at once
            for job, record in finished:
                done[job.name][record.index] = record
                if store:
                    store.write(job.name, record)
                bar.advance(counter)
    return {name: [found[past.index] for past in rounds] for name, found in done.items()}


def _open(store: Store, settings: dict[str, Any], forecasters: Mapping[str, Forecaster]) -> None:
    if (store.folder / "study.json").is_file():
        version = store.settings().get(_VERSION_KEY)
        if version is None:
            raise ValueError(f"{store.folder} holds another kind of study: use another folder.")
        if version > VERSION:
            raise ValueError(
                f"{store.folder} has format version {version}, and this jaxfts reads up to "
                f"{VERSION}: upgrade jaxfts."
            )
    described = {name: _settings(each) for name, each in forecasters.items()}
    store.open({_VERSION_KEY: VERSION, **settings}, described, dict.fromkeys(described, 1))


def _settings(forecaster: Forecaster) -> dict[str, Any]:
    if not isinstance(forecaster.model, Model):
        return {"function": describe(forecaster.model), "joint": forecaster.joint}
    sampler = {name: value for name, value in forecaster.settings.items() if name != "progress"}
    return {"model": json.loads(to_json(forecaster.model)), "joint": forecaster.joint, **sampler}


def _run(shared: tuple[list[float], int], job: _Job) -> Record:
    (levels, seed), cells = shared, job.past.cells
    start, cpu_start = time.perf_counter(), time.process_time()
    own_seed = small_seed(np.random.SeedSequence(seed, spawn_key=(job.past.index,)))
    try:
        paths = job.forecaster.paths(job.past.known, np.unique(cells.dates), own_seed)
    except ImportError:
        raise  # A missing extra would fail every round, and is better known at once.
    except Exception as error:
        return _failure(job, error)
    quantiles = intervals.quantiles(paths.at(cells.places, cells.dates)[None], levels)
    columns = {"location": cells.places, "date": cells.dates.astype("M8[s]")}
    table = pd.DataFrame(columns | dict(zip(map(str, levels), quantiles, strict=True)))
    record = Record(job.past.index, job.past.labels, table)
    if verdicts := paths.verdicts.values():
        labels = record.labels | {"changes": convergence.merged(each.changes for each in verdicts)}
        record = replace(record, labels=labels, ess=float(np.min([each.ess for each in verdicts])))
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    return replace(record, seconds=seconds, cpu_seconds=cpu_seconds)


def _failure(job: _Job, error: Exception) -> Record:
    return Record(job.past.index, job.past.labels, reason=f"{type(error).__name__}: {error}")
