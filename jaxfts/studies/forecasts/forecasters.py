"""The two kinds of method that a study runs: plain callables, and the library's own model."""

import inspect
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxfts.assembly import Model
from jaxfts.assembly.parts import FAMILIES
from jaxfts.assembly.specification import family_name, given_names, to_json
from jaxfts.data.curves import Curves
from jaxfts.data.validation import carry_forward, whole_number
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.sampling.devices import Work
from jaxfts.sampling.layout import choose_layout
from jaxfts.sampling.run import Settings
from jaxfts.studies.arguments import as_list
from jaxfts.studies.baselines import BASELINES
from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.identity import describe, name_of
from jaxfts.studies.engine.seeds import spawned_seeds
from jaxfts.studies.forecasts.tasks import Case, Shaped, Tasks
from jaxfts.studies.method import Method, Prediction, predict, tail

FTS_NAMES = {
    "negative_binomial": "NB-FTS",
    "poisson": "Pois-FTS",
    "gaussian": "Gauss-FTS",
    "binomial": "Bin-FTS",
    "normal": "Normal-FTS",
}
# This bounds the work that is lost when a process is killed.
_MOST_FITS_IN_A_JOB = 64


class Outcome(NamedTuple):
    """A forecast and, for a sampler, the least bulk ESS of its log mean and its verdict."""

    prediction: Prediction
    ess: float = np.nan
    converged: bool | None = None


Outcomes = Iterator[tuple[int, Outcome | Exception]]


@dataclass(frozen=True)
class FTS:
    """A `Model` and its sampler settings, as a method in a study.

    Attributes:
        model: The model; by default NB-FTS.
        chains, warmup, draws, thin, kernel, precision, superchains: As for `jaxfts.fit`.
        joint: Whether places share one model, or are fitted one by one.
        batch: How many tasks run together. By default, as many as fill the machine that runs them.
    """

    model: Model = field(default_factory=Model)
    _: KW_ONLY
    chains: int = 2
    warmup: int = 500
    draws: int = 1000
    thin: int = 1
    kernel: str = "fast"
    precision: str = "float64"
    joint: bool = True
    batch: int | None = None
    superchains: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise TypeError(f"model must be a jaxfts.Model, not {type(self.model).__name__}.")
        Settings(**sampler_options(self))  # refuses bad ones now, instead of in every task
        if self.batch is not None:
            whole_number("batch", self.batch, least=1)


def sampler_options(method: FTS) -> dict[str, Any]:
    names = ("chains", "warmup", "draws", "thin", "kernel", "precision", "superchains")
    return {name: getattr(method, name) for name in names}


@dataclass(frozen=True)
class Sampled:
    """An `FTS`, run on a batch of tasks at a time."""

    method: FTS
    revised = "the carry-over"  # the part of the model whose definition `revision` numbers

    @property
    def name(self) -> str:
        model = self.method.model
        name = FTS_NAMES.get(family := family_name(model), f"{family}-FTS")
        if model == Model.surveillance(model.family).add(*model._terms):
            name = name.replace("FTS", "surveillance")
        return " + ".join([name, *given_names(model)]) + ("" if self.method.joint else " separate")

    def settings(self) -> dict[str, Any]:
        model = json.loads(to_json(self.method.model))
        return {"model": model, "joint": self.method.joint, **sampler_options(self.method)}

    def sampler(self) -> dict[str, Any]:
        return sampler_options(self.method)

    def revision(self, tasks: Shaped) -> int:
        """The number of the carry-over's definition, or 1 for a fit that has no carry-over."""
        is_joint = self.method.joint and math.prod(tasks.shape[:-2]) > 1
        return Scaling.carry_over if is_joint and self.method.model.carry_over else 1

    def tasks_per_job(self, tasks: Shaped) -> int:
        """The fewest tasks whose chains are a multiple of the number that can run at once."""
        if self.method.batch is not None:
            return self.method.batch
        most, one = self.most_tasks(tasks), self.work(tasks, 1)
        layout = choose_layout(most * one.chains, one.cells)
        at_once = layout.width * layout.workers
        return min(at_once // math.gcd(at_once, one.chains), most)

    def most_tasks(self, tasks: Shaped) -> int:
        return self.method.batch or max(1, _MOST_FITS_IN_A_JOB // self._fits_in_a_task(tasks))

    def work(self, tasks: Shaped, count: int) -> Work:
        """What one sweep covers, in a study of these many tasks."""
        fits = self._fits_in_a_task(tasks)
        chains = min(count, self.most_tasks(tasks)) * fits * self.method.chains
        return Work.of(self.method.model, chains, math.prod(tasks.shape) // fits)

    def _fits_in_a_task(self, tasks: Shaped) -> int:
        return 1 if self.method.joint else math.prod(tasks.shape[:-2])

    def forecasts(self, cases: Mapping[int, Case], tasks: Tasks) -> Outcomes:
        datas = {index: case.known for index, case in cases.items()}
        for seasons, indices in padding_groups(datas, tasks).items():
            yield from self._fit_together({index: cases[index] for index in indices}, seasons)

    def _fit_together(self, cases: Mapping[int, Case], seasons: int) -> Outcomes:
        """Fit the cases batch by batch, and keep only the forecast of each fit."""
        from jaxfts.fitting import iter_fits

        parts = [(index, *part) for index, case in cases.items() for part in self._parts(case)]
        owners, datas, seeds = zip(*parts, strict=True)
        found: dict[int, dict[int, Outcome | Exception]] = {index: {} for index in cases}
        fits = iter_fits(
            datas, self.method.model, seed=seeds, pad_to=seasons, **sampler_options(self.method)
        )
        with closing(fits):
            for position, fit in fits:
                index = owners[position]
                found[index][position] = _outcome(fit, len(cases[index].targets))
                if len(found[index]) == owners.count(index):
                    outcomes = [outcome for _, outcome in sorted(found.pop(index).items())]
                    yield index, self._joined(outcomes, cases[index].known)

    def _parts(self, case: Case) -> list[tuple[Curves, int]]:
        known, places = case.known, case.known.places
        if known.trials is not None:
            # A cell of unknown trials has no count to score, and must not stop the others.
            known = known.replace(trials=np.nan_to_num(known.trials))
        if known.covariates is not None:
            known = known.replace(covariates=_filled_ahead(known.covariates))
        if self.method.joint or places is None:
            return [(known, case.seed)]
        seeds = spawned_seeds(case.seed, len(places))
        return [(known.place(place), seed) for place, seed in zip(places, seeds, strict=True)]

    def _joined(self, outcomes: list[Any], data: Curves) -> Outcome | Exception:
        if self.method.joint or data.places is None:
            return outcomes[0]
        for place, outcome in zip(data.places, outcomes, strict=True):
            if isinstance(outcome, Exception):
                outcome.add_note(f"in the fit of {place}")
                return outcome
        point = np.stack([each.prediction.point for each in outcomes])
        draws = np.stack([each.prediction.draws for each in outcomes], axis=1)
        least = min(each.ess for each in outcomes)
        return Outcome(Prediction(point, draws), least, all(each.converged for each in outcomes))


def padding_groups(datas: Mapping[int, Curves], tasks: Shaped) -> dict[int, list[int]]:
    """The tasks that may be fitted together, by the number of seasons that they are padded to.

    Padding changes a fit's random numbers, so it must not depend on the rest of the batch.
    """
    groups: dict[int, list[int]] = {}
    for index, data in datas.items():
        groups.setdefault(max(tasks.shape[-2], len(data.seasons)), []).append(index)
    return groups


def _filled_ahead(covariates: np.ndarray) -> np.ndarray:
    """A cell that lacks a covariate has no count to score, and must not stop the others."""
    carried = np.moveaxis(carry_forward(np.moveaxis(covariates, -1, 0)), 0, -1)
    filled = covariates.copy()
    filled[..., -1, :, :] = np.nan_to_num(carried[..., -1, :, :])
    return filled


def _outcome(fit: Any, steps: int) -> Outcome | Exception:
    if isinstance(fit, Exception):
        return fit
    try:
        forecast = fit.forecast()
        draws = forecast.draws.values
        prediction = Prediction(forecast.mean.values, draws.reshape(-1, *draws.shape[2:]))
        log_mean = forecast.log_mean.values[..., -steps:]
        judged = convergence.of_draws(log_mean.reshape(*log_mean.shape[:2], -1), fit)
        # The intervals also rest on the overdispersion, which is among what a fit judges.
        converged = judged["converged"].all() and convergence.of_fit(fit)["converged"]
        return Outcome(tail(prediction, steps), float(judged["ess"].min()), bool(converged))
    except Exception as error:
        return error


@dataclass(frozen=True)
class Plain:
    """A callable ``method(data, rng)``, run on one task at a time."""

    method: Method
    name: str

    def settings(self) -> dict[str, Any]:
        return {"function": describe(self.method)}

    def sampler(self) -> dict[str, Any]:
        return {}

    def revision(self, tasks: Tasks) -> int:
        return 1

    def tasks_per_job(self, tasks: Tasks) -> int:
        return 1

    def most_tasks(self, tasks: Tasks) -> int:
        return 1

    def work(self, tasks: Tasks, count: int) -> None:
        return None

    def forecasts(self, cases: Mapping[int, Case], tasks: Tasks) -> Outcomes:
        for index, case in cases.items():
            prediction = predict(self.method, case.known, np.random.default_rng(case.seed))
            yield index, Outcome(tail(prediction, len(case.targets)))


Forecaster = Sampled | Plain
MethodLike = str | Model | FTS | Method
Methods = MethodLike | Sequence[MethodLike] | Mapping[str, MethodLike]


def resolve(methods: Methods) -> dict[str, Forecaster]:
    """Turn what the user gave as ``methods`` into forecasters by name."""
    if isinstance(methods, Mapping):
        named = [(str(name), _forecaster(method)) for name, method in methods.items()]
    else:
        named = [(each.name, each) for each in map(_forecaster, as_list(methods))]
    if not named:
        raise ValueError('methods is empty: give at least one, such as "NB-FTS".')
    names = [name for name, _ in named]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"Two methods are called {repeated[0]!r}: give each once in `methods=`. In Python, a "
            "dict, {name: method}, gives them names of your own."
        )
    return dict(named)


def by_name(name: str) -> Forecaster:
    known: list[Forecaster] = [Sampled(FTS(Model(family))) for family in FAMILIES]
    known.append(Sampled(FTS(Model.surveillance())))
    known += [Plain(method, label) for label, method in BASELINES.items()]
    for forecaster in known:
        if forecaster.name.casefold() == name.strip().casefold():
            return forecaster
    choices = ", ".join(forecaster.name for forecaster in known)
    raise ValueError(f"There is no method called {name!r}. Choose from {choices}.")


def _forecaster(method: object) -> Forecaster:
    if isinstance(method, Sampled | Plain):
        return method
    if isinstance(method, FTS):
        return Sampled(method)
    if isinstance(method, str):
        return by_name(method)
    if isinstance(method, Model):
        return Sampled(FTS(method))
    if not callable(method):
        raise TypeError(
            "A method must be a name, a Model, an FTS or a callable method(data, rng), "
            f"not {type(method).__name__}."
        )
    try:
        inspect.signature(method).bind("data", "rng")
    except TypeError:
        raise TypeError(f"{name_of(method)} must take two arguments, (data, rng).") from None
    return Plain(method, name_of(method))
