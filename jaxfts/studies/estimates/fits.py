"""What a parameter study and a calibration share: fits made in batches, scored and dropped."""

import os
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxfts.data.curves import Curves
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.sampling.devices import Work
from jaxfts.sampling.run import Run, Settings
from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.running import Arm, complete
from jaxfts.studies.engine.seeds import method_seed
from jaxfts.studies.engine.store import Record, Results, Store
from jaxfts.studies.engine.tables import failures, tabulate
from jaxfts.studies.forecasts.forecasters import FTS, Methods, Sampled, padding_groups, resolve

RUN_COLUMNS = ("converged", "ess", "seconds", "cpu_seconds", "reason")
Folder = str | os.PathLike[str]
Tables = tuple[pd.DataFrame, pd.DataFrame]  # the rows of all the records, and a row for each fit


class Replicate(NamedTuple):
    """A data set, its true values by quantity, and any more labels for its row of `runs`."""

    data: Curves
    truth: Mapping[str, Any]
    labels: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Fits(Arm):
    """An arm that fits one model to each replicate, and keeps a table of each fit.

    Attributes:
        shape: The data's shape. Shorter replicates are padded to it, so one program fits all.
        scaling: If given, it takes the place of the constants that a fit takes from its data.
    """

    method: FTS
    seed: int
    shape: tuple[int, ...]
    scaling: Scaling | None
    revised = Sampled.revised

    def settings(self) -> dict[str, Any]:
        return Sampled(self.method).settings()

    def sampler(self) -> dict[str, Any]:
        return Sampled(self.method).sampler()

    def revision(self) -> int:
        return Sampled(self.method).revision(self)

    def tasks_per_job(self) -> int:
        return Sampled(self.method).tasks_per_job(self)

    def most_tasks(self) -> int:
        return Sampled(self.method).most_tasks(self)

    def work(self, tasks: Sequence[int]) -> Work:
        return Sampled(self.method).work(self, len(tasks))

    def labels(self, index: int) -> dict[str, Any]:
        return {"replicate": index}

    @abstractmethod
    def table(self, run: Run, truth: Mapping[str, Any]) -> pd.DataFrame:
        """All that is kept of a fit: a row for each element of each quantity."""

    def outcomes(self, cases: Mapping[int, Replicate]) -> Iterator[tuple[int, Run | Exception]]:
        from jaxfts.sampling.batches import sample_many  # reading a folder needs no sampler

        datas = {index: case.data for index, case in cases.items()}
        for seasons, indices in padding_groups(datas, self).items():
            runs = sample_many(
                [cases[index].data for index in indices],
                self.method.model,
                Settings(**self.sampler()),
                [method_seed(self.seed, index) for index in indices],
                pad_to=seasons,
                scaling=self.scaling,
            )
            with closing(runs):
                yield from ((indices[position], run) for position, run in runs)

    def record(self, index: int, case: Replicate, run: Run) -> Record:
        table = self.table(run, case.truth)
        labels = self.labels(index) | dict(case.labels)
        return Record(index, labels, table, ess=float(table["ess"].min(skipna=False)))


def models(methods: Methods) -> dict[str, FTS]:
    """The user's ``methods`` by name, if they all have a posterior."""
    found = {}
    for name, each in resolve(methods).items():
        if not isinstance(each, Sampled):
            raise TypeError(f"{name} has no posterior to score: give a Model or an FTS.")
        if not each.method.joint:
            raise ValueError(
                f"{name} has `joint=False`, but a replicate must be one fit: leave that out, or "
                "give data of one place."
            )
        found[name] = each.method
    return found


def run(
    arms: Mapping[str, Fits],
    count: int,
    settings: dict[str, Any],
    out: Folder | None,
    client: Any,
    device: str | None,
    progress: bool,
) -> Tables:
    """Fit the replicates that the folder lacks, and warn of those that went wrong."""
    results = complete(
        arms,
        range(count),
        settings,
        title="Fits",
        out=out,
        client=client,
        device=device,
        progress=progress,
    )
    rows, runs = _tables(results)
    if len(failed := failures(runs)):
        warnings.warn(
            f"{len(failed)} of {len(runs)} replicates failed, and have no scores; the failures "
            f"table has them all. The first: {failed['reason'].iloc[0]}",
            RuntimeWarning,
            stacklevel=3,
        )
    convergence.warn_of_unconverged(results, stacklevel=4)
    return rows, runs


def load(folder: Folder, kind: str, setting: str) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    """The tables of a folder that holds this kind of study, and one of its settings."""
    store = Store(folder)
    value = store.settings_of(kind)[setting]
    convergence.warn_of_unconverged(results := store.read_all(), stacklevel=4)
    return *_tables(results), value


def _tables(results: Mapping[str, Results]) -> Tables:
    rows, _, runs = tabulate(results, RUN_COLUMNS, name_methods=False)
    if runs.empty:
        raise ValueError("The folder has no finished replicate yet: run or resume the study.")
    return rows, runs
