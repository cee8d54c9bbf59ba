"""Our models' quantiles in past rounds, kept in a study's folder as they arrive.

A record holds quantiles and no scores, so it outlives revisions of the truth. Its number is its
round's date, so rounds can be added. The folder's settings carry this layout's own version.
A fitted model's record has the label `changes`: the settings that should make it converge, if any.
"""

import hashlib
import json
import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.assembly import Model
from jaxfts.assembly.specification import to_json
from jaxfts.hubs.config.tasks import Round
from jaxfts.hubs.submission import convergence
from jaxfts.hubs.submission.cells import Cells
from jaxfts.hubs.submission.known import Known
from jaxfts.hubs.submission.paths import Forecaster, Paths
from jaxfts.results import intervals
from jaxfts.results.diagnostics import MIN_SPREAD_ESS
from jaxfts.sampling.devices import Work
from jaxfts.studies.engine import running
from jaxfts.studies.engine.identity import describe, digest
from jaxfts.studies.engine.seeds import small_seed
from jaxfts.studies.engine.store import Record, Store

VERSION = 1
_VERSION_KEY = "hub_backtest"


@dataclass(frozen=True, eq=False)
class PastRound:
    """One round to replay, as a task of the engine: all that a worker gets of the hub."""

    round: Round
    known: Known
    cells: Cells

    def __index__(self) -> int:
        return int(str(self.round.date).replace("-", ""))

    @cached_property
    def labels(self) -> dict[str, str]:
        """The round, its release, and hashes of its data (`inputs`) and of `earlier` releases."""
        cells = digest(self.cells.places), digest(self.cells.dates.astype(str))
        inputs = digest(" ".join([digest(self.known.data), *cells, json.dumps(self.known.totals)]))
        labels = {"round": self.round.id, "release": str(self.known.issued), "inputs": inputs}
        if (releases := self.known.data.releases) is None:
            return labels
        counts = np.nan_to_num(releases, nan=-1).astype("<i8")
        return labels | {"earlier": digest(hashlib.sha256(counts.tobytes()).hexdigest())}

    def gave(self, record: Record) -> bool:
        """Whether a record is a forecast from these data. Format 1 lets it lack `earlier`."""
        inputs = {name: each for name, each in record.labels.items() if name != "changes"}
        return not record.reason and inputs.items() <= self.labels.items()


def has_converged(record: Record, is_fitted: bool) -> bool | None:
    """None if there was no fit, or if the record has only an ESS, and not one plainly too low."""
    if "changes" in record.labels:
        return not record.labels["changes"]
    has_chains = not record.reason and (is_fitted or np.isfinite(record.ess))
    return False if has_chains and not record.ess > MIN_SPREAD_ESS else None


@dataclass(frozen=True)
class _Quantiles(running.Arm):
    """One of our models, whose quantiles are kept for each round."""

    forecaster: Forecaster
    levels: list[float]
    seed: int

    def settings(self) -> dict[str, Any]:
        return _settings(self.forecaster)

    def labels(self, past: PastRound) -> dict[str, Any]:
        return past.labels

    def work(self, rounds: Sequence[PastRound]) -> Work | None:
        return self.forecaster.work(past.known for past in rounds)

    def is_current(self, past: PastRound, record: Record) -> bool:
        return past.gave(record)

    def outcomes(self, cases: Mapping[PastRound, PastRound]) -> Iterator[tuple[PastRound, Paths]]:
        for past in cases:
            seed = small_seed(np.random.SeedSequence(self.seed, spawn_key=(int(past),)))
            yield past, self.forecaster.paths(past.known, np.unique(past.cells.dates), seed)

    def record(self, past: PastRound, case: PastRound, paths: Paths) -> Record:
        cells = past.cells
        quantiles = intervals.quantiles(paths.at(cells.places, cells.dates)[None], self.levels)
        columns = {"location": cells.places, "date": cells.dates.astype("M8[s]")}
        table = pd.DataFrame(columns | dict(zip(map(str, self.levels), quantiles, strict=True)))
        if not (verdicts := paths.verdicts.values()):
            return Record(int(past), past.labels, table)
        labels = past.labels | {"changes": convergence.merged(each.changes for each in verdicts)}
        return Record(int(past), labels, table, ess=float(np.min([each.ess for each in verdicts])))


def replay(
    rounds: list[PastRound],
    forecasters: Mapping[str, Forecaster],
    levels: list[float],
    *,
    seed: int,
    out: str | os.PathLike[str] | None,
    client: Any,
    device: str | None,
    progress: bool,
) -> dict[str, list[Record]]:
    """Run what the folder lacks. Its other models are returned too, if they have every round."""
    if out is not None:
        _check_version(Store(out))
    arms = {name: _Quantiles(each, levels, seed) for name, each in forecasters.items()}
    target = rounds[0].cells.target.name
    settings = {_VERSION_KEY: VERSION, "target": target, "levels": levels, "seed": seed}
    # Rounds in a local cluster's threads could leave their filter of convergence warnings behind.
    with warnings.catch_warnings():
        results = running.complete(
            arms,
            rounds,
            settings,
            title="Rounds",
            out=out,
            client=client,
            device=device,
            progress=progress,
        )
    found = {name: [each.records[int(past)] for past in rounds] for name, each in results.items()}
    for name, (_, stored) in ({} if out is None else Store(out).read_all()).items():
        if name in arms:
            continue
        valid = [each for past in rounds if (each := stored.get(int(past))) and past.gave(each)]
        if len(valid) == len(rounds):
            found[name] = valid
        else:
            logging.getLogger("jaxfts").warning(
                f"{name} is left out: {out} has its forecasts from these data for only "
                f"{len(valid)} of the {len(rounds)} rounds. Run that model again to add it."
            )
    return found


def _check_version(store: Store) -> None:
    if (store.folder / "study.json").is_file():
        version = store.settings().get(_VERSION_KEY)
        if version is None:
            raise ValueError(f"{store.folder} holds another kind of study: use another folder.")
        if version > VERSION:
            raise ValueError(
                f"{store.folder} has format version {version}, and this jaxfts reads up to "
                f"{VERSION}: upgrade jaxfts."
            )


def _settings(forecaster: Forecaster) -> dict[str, Any]:
    if not isinstance(forecaster.model, Model):
        return {"function": describe(forecaster.model), "joint": forecaster.joint}
    sampler = {name: value for name, value in forecaster.settings.items() if name != "progress"}
    return {"model": json.loads(to_json(forecaster.model)), "joint": forecaster.joint, **sampler}
