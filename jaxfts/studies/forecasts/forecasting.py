"""Studies of forecasts: each method forecasts each task, and is scored."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxfts.results.intervals import check_level
from jaxfts.sampling.devices import Work
from jaxfts.studies.engine import convergence, running
from jaxfts.studies.engine.store import Record
from jaxfts.studies.forecasts.evaluation import evaluate
from jaxfts.studies.forecasts.forecasters import Forecaster, Methods, Outcome, Sampled, resolve
from jaxfts.studies.forecasts.study import Study, gather
from jaxfts.studies.forecasts.tasks import Case, Tasks


def run(
    tasks: Tasks,
    methods: Methods,
    *,
    level: float,
    out: str | os.PathLike[str] | None,
    client: Any,
    device: str | None,
    progress: bool,
) -> Study:
    """Run what the folder lacks, failures included, and return the whole study."""
    check_level(level)
    arms = {name: _Forecasts(tasks, each, level) for name, each in resolve(methods).items()}
    settings = {} if out is None else tasks.settings() | {"level": level}
    results = running.complete(
        arms,
        range(len(tasks)),
        settings,
        title="Forecasts",
        out=out,
        client=client,
        device=device,
        progress=progress,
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
class _Forecasts(running.Arm):
    """One method, which forecasts each task and is scored."""

    tasks: Tasks
    forecaster: Forecaster
    level: float
    revised = Sampled.revised

    def settings(self) -> dict[str, Any]:
        return self.forecaster.settings()

    def sampler(self) -> dict[str, Any]:
        return self.forecaster.sampler()

    def revision(self) -> int:
        return self.forecaster.revision(self.tasks)

    def tasks_per_job(self) -> int:
        return self.forecaster.tasks_per_job(self.tasks)

    def most_tasks(self) -> int:
        return self.forecaster.most_tasks(self.tasks)

    def work(self, tasks: Sequence[int]) -> Work | None:
        return self.forecaster.work(self.tasks, len(tasks))

    def labels(self, index: int) -> dict[str, Any]:
        return self.tasks.labels(index)

    def case(self, index: int) -> Case:
        return self.tasks.case(index)

    def outcomes(self, cases: Mapping[int, Case]) -> Iterator[tuple[int, Outcome | Exception]]:
        return self.forecaster.forecasts(cases, self.tasks)

    def record(self, index: int, case: Case, outcome: Outcome) -> Record:
        tables = evaluate(outcome.prediction, case, self.level)
        return Record(index, self.labels(index), *tables, outcome.ess, converged=outcome.converged)
