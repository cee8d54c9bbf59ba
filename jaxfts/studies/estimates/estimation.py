"""Parameter studies: how well fits recover what a generator knows to be true."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.assembly import Model
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model.parameters.parameter import Parameter
from jaxfts.results import intervals
from jaxfts.results.fit import Fit
from jaxfts.sampling.run import Run
from jaxfts.studies.arguments import checked_replicates
from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.identity import describe
from jaxfts.studies.engine.store import PARAMETERS
from jaxfts.studies.estimates import fits
from jaxfts.studies.estimates import quantities as reading
from jaxfts.studies.estimates.fits import Fits, Replicate
from jaxfts.studies.estimates.performance import COLUMNS, ParameterStudy
from jaxfts.studies.estimates.quantities import Function, Quantities
from jaxfts.studies.estimates.scenarios import Grid, Scenario, scenarios
from jaxfts.studies.forecasts.forecasters import Methods

_EXPECTED = "expected"  # the expected counts, which are not a variable of the posterior
_ESTIMATES: dict[str, Any] = {"mean": np.mean, "median": np.median}


class _Quantity(NamedTuple):
    """Where a quantity is found in a fit, and in the generator's truth."""

    source: str | Function
    truth: str | Callable[[Mapping[str, Any]], Any]


class _Summary(NamedTuple):
    """How draws become an estimate and an interval."""

    estimate: str
    level: float
    interval: str


def parameter_study(
    generator: Callable[..., Any],
    quantities: Quantities,
    *,
    grid: Grid | None = None,
    methods: Methods = "NB-FTS",
    replicates: int = 100,
    estimate: str = "mean",
    level: float = 0.95,
    interval: str = "equal_tailed",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = True,
) -> ParameterStudy:
    """Fit many simulated data sets, and score quantities of each fit against the truth.

    Args:
        generator: ``generator(rng, **scenario)`` returns ``(data, truth)``, where ``truth`` is a
            dict from quantities to their values, or a `Simulation`, as `simulate` does.
        quantities: Names in the posterior, or "expected"; or a dict from the truth's names to
            those, or to functions of a fit. A function returns draws, ``(chain, draw, ...)``, or a
            summary such as `Fit.regression_functions` does. In a pair of functions, the second
            computes the true value from ``truth``.
        grid: The scenarios: a dict of lists, for all their combinations, or a list of dicts.
        methods: A family's name, a `Model` or an `FTS`; or a list or a dict of them.
        replicates: How many data sets to draw in each scenario.
        estimate: The point estimate, the posterior's "mean" or "median".
        interval: "equal_tailed" or "shortest".
        level, seed, out, client, device, progress: As for `jaxfts.backtest`.
    """
    if estimate not in tuple(_ESTIMATES):
        raise ValueError(f"estimate must be 'mean' or 'median', not {estimate!r}.")
    if interval not in ("equal_tailed", "shortest"):
        raise ValueError(f"interval must be 'equal_tailed' or 'shortest', not {interval!r}.")
    intervals.check_level(level)
    count, seed = checked_replicates(replicates), whole_number("seed", seed, least=0)
    summary, models = _Summary(estimate, level, interval), fits.models(methods)
    wanted = {name: _quantity(name, each) for name, each in reading.by_name(quantities).items()}
    points = scenarios(generator, grid, COLUMNS)

    arms, known = {}, {_EXPECTED: None}
    for scenario in points:
        for name, method in models.items():
            data, truth = scenario.first(seed, count, method.model)
            parameters = _parameters(data, method.model)
            known |= dict.fromkeys(parameters)
            own = _held_by(parameters, wanted)
            _true_values(own, truth)  # so that a missing one is known before any fit
            common = method, seed, data.values.shape, None
            arms[f"{name} {scenario.name}"] = _Estimates(*common, name, scenario, own, summary)
    for name, each in wanted.items():
        reading.check_source(name, each.source, known)
    if idle := [arm.name for arm in arms.values() if not arm.quantities]:
        raise ValueError(f"{idle[0]} has none of the quantities: add one that it has, or drop it.")

    factors = list(points[0].arguments)
    settings = {"kind": PARAMETERS, "generator": describe(generator), "grid": sorted(factors)}
    described = {name: describe(each._asdict()) for name, each in wanted.items()}
    settings |= {"quantities": described, **summary._asdict(), "seed": seed}
    return ParameterStudy(*fits.run(arms, count, settings, out, client, device, progress), level)


@dataclass(frozen=True)
class _Estimates(Fits):
    """One method in one scenario, whose estimates are kept beside their true values."""

    name: str
    scenario: Scenario
    quantities: Mapping[str, _Quantity]
    summary: _Summary

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"scenario": describe(dict(self.scenario.arguments))}

    def labels(self, index: int) -> dict[str, Any]:
        return {"method": self.name, **self.scenario.labels, "replicate": index}

    def case(self, index: int) -> Replicate:
        data, truth = self.scenario.draw(self.seed, index)
        return Replicate(data, _true_values(self.quantities, truth))

    def table(self, run: Run, truth: Mapping[str, Any]) -> pd.DataFrame:
        fit, parts = Fit(run), []
        for name, (source, _) in self.quantities.items():
            with reading.naming(name):
                result = self._read(source, fit)
                columns = _of_summary if isinstance(result, xr.Dataset) else _of_draws
                found = columns(result, fit, truth[name], self.summary)
                parts.append(pd.DataFrame({"quantity": name, **found}))
        return pd.concat(parts, ignore_index=True)

    def _read(self, source: str | Function, fit: Fit) -> Any:
        if source == _EXPECTED:
            return fit.expected_counts(level=self.summary.level, interval=self.summary.interval)
        return fit.posterior[source] if isinstance(source, str) else source(fit)


def _quantity(name: str, given: Any) -> _Quantity:
    if not isinstance(given, tuple):
        return _Quantity(given, name)
    if len(given) != 2 or not callable(given[1]):
        raise TypeError(
            f"The quantity {name!r} must be a pair: a function of a fit, and one of the truth."
        )
    return _Quantity(*given)


def _true_values(quantities: Mapping[str, _Quantity], truth: Mapping[str, Any]) -> dict[str, Any]:
    values = {}
    for name, each in quantities.items():
        if not callable(each.truth) and name not in truth:
            raise ValueError(
                f"The generator gives no true value of {name!r}, only of "
                f"{', '.join(map(str, truth)) or 'nothing'}. Add it to the generator's truth, or "
                "give the quantity as a pair: a function of a fit, and one of the truth."
            )
        with reading.naming(name):
            values[name] = each.truth(truth) if callable(each.truth) else truth[name]
    return values


def _parameters(data: Curves, model: Model) -> dict[str, Parameter]:
    """The parameters that a fit's posterior will hold."""
    declared = assemble(data, model, scaling_for(data, model)).parameters()
    return {name: each for name, each in declared.items() if not each.latent}


def _held_by(
    parameters: Mapping[str, Parameter], wanted: Mapping[str, _Quantity]
) -> dict[str, _Quantity]:
    """The quantities that a model has: Pois-FTS, beside NB-FTS, has no r."""
    own = {}
    for name, each in wanted.items():
        if isinstance(each.source, str) and each.source != _EXPECTED:
            if each.source not in parameters:
                continue
            if parameters[each.source].rotates and parameters["basis"].rotates:
                raise ValueError(
                    f"{each.source!r} has no true value while the basis is learned, since the "
                    "factors' signs and order are free. Give Model(basis=...), or score what does "
                    'not depend on them, such as "expected" or Fit.regression_functions.'
                )
        own[name] = each
    return own


def _of_draws(result: Any, fit: Fit, truth: Any, summary: _Summary) -> dict[str, Any]:
    labelled = reading.as_draws(result, fit)
    kept, columns = _aligned(truth, labelled.isel(chain=0, draw=0, drop=True))
    draws = labelled.values.reshape(*labelled.shape[:2], -1)[..., kept]
    reading.check_finite(draws, "A quantity's draws")
    lower, upper = intervals.interval(draws, summary.level, summary.interval)
    centre = _ESTIMATES[summary.estimate](draws, axis=(0, 1))
    ends = {"estimate": centre, "lower": lower, "upper": upper}
    return columns | ends | convergence.of_draws(draws, fit)


def _of_summary(result: xr.Dataset, fit: Fit, truth: Any, summary: _Summary) -> dict[str, Any]:
    """A summary has no draws, so its convergence is taken to be that of the whole fit."""
    centres = [name for name in (summary.estimate, *_ESTIMATES) if name in result]
    if not centres or "lower" not in result or "upper" not in result:
        raise ValueError("A summary must hold mean or median, and lower and upper.")
    if (level := result.attrs.get("level", summary.level)) != summary.level:
        raise ValueError(
            f"The summary's intervals have level={level}: ask for the study's, {summary.level}."
        )
    template = result[centres[0]]
    kept, columns = _aligned(truth, template)
    for column, name in (("estimate", centres[0]), ("lower", "lower"), ("upper", "upper")):
        columns[column] = result[name].transpose(*template.dims).values.ravel()[kept].astype(float)
        reading.check_finite(columns[column], f"A summary's {name}")
    return columns | convergence.of_fit(fit)


def _aligned(truth: Any, template: xr.DataArray) -> tuple[np.ndarray, dict[str, Any]]:
    """Which elements have a true value, with their names and those values."""
    if isinstance(truth, xr.DataArray) and set(truth.dims) <= set(template.dims):
        shared = {dim: template[dim].values for dim in truth.dims if dim in truth.indexes}
        truth = truth.sel(shared).broadcast_like(template).transpose(*template.dims)
    values = np.asarray(truth, dtype=float)
    if values.shape not in ((), template.shape):
        raise ValueError(
            f"The true value has shape {values.shape}, but the fit's has {dict(template.sizes)}: "
            "give that shape, or one number."
        )
    values = np.broadcast_to(values, template.shape).ravel()
    kept = ~np.isnan(values)
    if not kept.any() or np.isinf(values).any():
        raise ValueError("The true value must be finite, with NaN only for elements to leave out.")
    return kept, {"element": reading.elements(template)[kept], "truth": values[kept]}
