"""Studies of forecasts: each method forecasts each task, and is scored."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from jaxfts.results.intervals import check_level
from jaxfts.studies.engine import convergence, running
from jaxfts.studies.engine.store import Record
from jaxfts.studies.forecasts.evaluation import evaluate
from jaxfts.studies.forecasts.forecasters import Forecaster, Methods, Outcome, resolve
from jaxfts.studies.forecasts.study import Study, gather
from jaxfts.studies.forecasts.tasks import Case, Tasks


def run(
    tasks: Tasks,
    methods: Methods,
    *,
    level: float,
    out: str | os.PathLike[str] | None,
    client: Any,
    progress: bool,
) -> Study:
    """Run what the folder lacks, failures included, and return the whole study."""
    check_level(level)
    arms = {name: _Forecasts(tasks, each, level) for name, each in resolve(methods).items()}
    settings = {} if out is None else tasks.settings() | {"level": level}
    results = running.complete(
        arms, settings, title="Forecasts", out=out, client=client, progress=progress
    )
    study = gather(results, level)
    if len(failures := study.failures):
        first = failures.iloc[0]
        warnings.warn(
            f"{len(failures)} of {len(study.runs)} forecasts failed and are left out of the "
            f"scores; the table of runs has each reason. {first.method}: {first.reason}",
            RuntimeWarning,
            stacklevel=3,
        )
    convergence.warn_of_unconverged(results, stacklevel=4)
    return study


@dataclass(frozen=True)
class _Forecasts:
    """An `engine.Arm`."""

    tasks: Tasks
    forecaster: Forecaster
    level: float

    def __len__(self) -> int:
        return len(self.tasks)

    def settings(self) -> dict[str, Any]:
        return self.forecaster.settings()

    def sampler(self) -> dict[str, Any]:
        return self.forecaster.sampler()

    def revision(self) -> int:
        return self.forecaster.revision(self.tasks)

    def tasks_per_job(self) -> int:
        return self.forecaster.tasks_per_job(self.tasks)

    def labels(self, index: int) -> dict[str, Any]:
        return self.tasks.labels(index)

    def case(self, index: int) -> Case:
        return self.tasks.case(index)

    def records(self, cases: Mapping[int, Case]) -> Iterator[tuple[int, Record | Exception]]:
        for index, outcome in self.forecaster.forecasts(cases, self.tasks):
            yield index, self._scored(index, cases[index], outcome)

    def _scored(self, index: int, case: Case, outcome: Outcome | Exception) -> Record | Exception:
        if isinstance(outcome, Exception):
            return outcome
        try:
            forecasts, peaks = evaluate(outcome.prediction, case, self.level)
        except Exception as error:
            return error
        labels = self.labels(index)
        return Record(index, labels, forecasts, peaks, outcome.ess, converged=outcome.converged)
