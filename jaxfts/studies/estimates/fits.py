"""What a parameter study and a calibration share: fits made in batches, scored and dropped."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from jaxfts.data.curves import Curves
from jaxfts.model.scaling import Scaling
from jaxfts.sampling.run import Run, Settings
from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.store import Record, Results
from jaxfts.studies.forecasts.forecasters import FTS, Methods, Sampled, resolve, sampler_options
from jaxfts.studies.forecasts.study import stacked
from jaxfts.studies.forecasts.tasks import method_seed

RUN_COLUMNS = ("converged", "ess", "seconds", "cpu_seconds", "reason")


class Replicate(NamedTuple):
    """A data set, its true values by quantity, and any more labels for its row of `runs`."""

    data: Curves
    truth: Mapping[str, Any]
    labels: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Fits:
    """The part of an `engine.Arm` that fits one model to each replicate.

    Attributes:
        shape: Of the data. Replicates with fewer seasons are padded to it, and compile nothing.
        scaling: If given, it takes the place of the constants that a fit takes from its data.
    """

    method: FTS
    count: int
    seed: int
    shape: tuple[int, ...]
    scaling: Scaling | None

    def __len__(self) -> int:
        return self.count

    def settings(self) -> dict[str, Any]:
        return Sampled(self.method).settings()

    def sampler(self) -> dict[str, Any]:
        return sampler_options(self.method)

    def revision(self) -> int:
        return Sampled(self.method).revision(self)

    def tasks_per_job(self) -> int:
        return Sampled(self.method).tasks_per_job(self)

    def labels(self, index: int) -> dict[str, Any]:
        return {"replicate": index}

    def table(self, run: Run, truth: Mapping[str, Any]) -> pd.DataFrame:
        """All that is kept of a fit: a row for each element of each quantity."""
        raise NotImplementedError

    def records(self, cases: Mapping[int, Replicate]) -> Iterator[tuple[int, Record | Exception]]:
        """Padding changes a fit's random numbers, so no replicate may set another's."""
        from jaxfts.sampling.batches import sample_many  # reading a folder needs no sampler

        groups: dict[int, list[int]] = {}
        for index, case in cases.items():
            groups.setdefault(max(self.shape[-2], len(case.data.seasons)), []).append(index)
        for seasons, indices in groups.items():
            runs = sample_many(
                [cases[index].data for index in indices],
                self.method.model,
                Settings(**sampler_options(self.method)),
                [method_seed(self.seed, index) for index in indices],
                pad_to=seasons,
                scaling=self.scaling,
            )
            for position, run in runs:
                index = indices[position]
                yield index, self._record(index, cases[index], run)

    def _record(self, index: int, case: Replicate, run: Run | Exception) -> Record | Exception:
        if isinstance(run, Exception):
            return run
        try:
            table = self.table(run, case.truth)
        except Exception as error:
            return error.with_traceback(None)  # whose frames would keep the fit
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


def tables(results: Mapping[str, Results]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of all the records, and a row for each record."""
    ordered = [record for each in results.values() for _, record in sorted(each.records.items())]
    if not ordered:
        raise ValueError("The folder has no finished replicate yet: run or resume the study.")
    runs = [
        each.labels
        | {"converged": convergence.has_converged(each, {})}
        | {name: getattr(each, name) for name in RUN_COLUMNS[1:]}
        for each in ordered
    ]
    return stacked([(each.labels, each.forecasts) for each in ordered]), pd.DataFrame(runs)


def failures(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs["reason"] != ""].drop(columns=list(RUN_COLUMNS[:-1]))


def warn_of_failures(runs: pd.DataFrame) -> None:
    """At the line that called the caller."""
    if len(failed := failures(runs)):
        warnings.warn(
            f"{len(failed)} of {len(runs)} replicates failed, and have no scores; the failures "
            f"table has them all. The first: {failed['reason'].iloc[0]}",
            RuntimeWarning,
            stacklevel=3,
        )
