"""Simulation-based calibration (Talts et al. 2018): the truth's rank among draws is uniform."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.assembly import Model
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model.observation.predictive import Predictive
from jaxfts.model.parameters.supports import Fixed
from jaxfts.model.schema import Schema
from jaxfts.results import labels
from jaxfts.results.fit import Fit
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries.cells import map_cells
from jaxfts.sampling.run import Run, Settings
from jaxfts.studies.arguments import checked_replicates
from jaxfts.studies.engine import convergence
from jaxfts.studies.engine.identity import describe, digest
from jaxfts.studies.engine.seeds import data_generator
from jaxfts.studies.engine.store import CALIBRATION
from jaxfts.studies.estimates import fits
from jaxfts.studies.estimates import quantities as reading
from jaxfts.studies.estimates.fits import Fits, Replicate
from jaxfts.studies.estimates.prior_draws import Design
from jaxfts.studies.estimates.quantities import Function, Quantities
from jaxfts.studies.estimates.ranks import Calibration
from jaxfts.studies.estimates.uniformity import fractional_rank
from jaxfts.studies.forecasts.forecasters import FTS

_LIKELIHOOD_DRAWS = 250  # per chain; few, since a draw's likelihood needs a quadrature in each cell
# A variable with any of these sets of dimensions has too many elements to test by default.
_LONG_DIMS = ({"point"}, {"season"}, {"place", "factor"})


def calibrate(
    data: Curves,
    model: Model | FTS | str = "NB-FTS",
    *,
    quantities: Quantities | None = None,
    replicates: int = 200,
    false_alarm: float = 0.01,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = True,
) -> Calibration:
    """Draw parameters from the prior and data from them, fit, and rank the truth among the draws.

    Args:
        data: The design: its shape, gaps, exposure, trials and predictors, and the level on which
            the prior is centred. Every replicate's fit keeps that level.
        model: A `Model`, an `FTS` with sampler settings, or a family's name.
        quantities: Names in the posterior, "shapes", "curves" or "log_likelihood"; or a dict from
            your own names to those, or to functions from a fit to draws, ``(chain, draw, ...)``.
            By default those three and the short parameters.
        replicates: How many data sets to draw.
        false_alarm: The chance that exact draws fail, over all the quantities.
        seed, out, client, device, progress: As for `jaxfts.backtest`.
    """
    if not (isinstance(false_alarm, Real) and 1e-6 <= false_alarm <= 0.5):
        raise ValueError(
            f"false_alarm must be from 1e-6 to 0.5, such as 0.01, not {false_alarm!r}."
        )
    count, seed = checked_replicates(replicates), whole_number("seed", seed, least=0)
    ((name, method),) = fits.models([model]).items()
    design = Design(data, method.model)
    wanted = _quantities(quantities, Schema.of(design.problem, data))
    arm = _Ranks(method, seed, data.values.shape, design.scaling, design, wanted)
    arm.case(0)  # a function that cannot be ranked is refused before any fit

    described = {key: describe(each) for key, each in wanted.items()}
    settings = {"kind": CALIBRATION, "data": digest(data), "method": name, "quantities": described}
    settings |= {"false_alarm": false_alarm, "seed": seed}
    tables = fits.run({"calibration": arm}, count, settings, out, client, device, progress)
    return Calibration(*tables, false_alarm)


class SortedFit(Fit):
    """A fit whose factors are ordered and signed within each draw, without regard to the others.

    A `Fit` matches them to shapes found from all its draws, which the truth has no part in. Here
    they go by the size of their β, and each shape's largest value is positive, so that any
    quantity is the same function of the truth as of a draw.
    """

    @cached_property
    def _posterior(self) -> Posterior:
        run, schema = self._run, labels.schema_of(self._run)
        draws = run.draws
        if schema.learns_basis:
            beta, basis = draws["beta"], draws["basis"]
            order = np.argsort(-np.square(beta).mean(axis=tuple(range(2, beta.ndim - 1))))
            largest = np.take_along_axis(basis, np.abs(basis).argmax(2, keepdims=True), 2)[:, :, 0]
            signs = np.take_along_axis(np.sign(largest), order, -1)
            draws = labels.rearranged(draws, schema, order, signs)
        named = labels.as_dataset(draws, schema)
        stats = xr.Dataset({name: (("chain", "draw"), x) for name, x in run.stats.items()})
        return Posterior(run.data, run.model, run.settings, run.scaling, named, stats)


@dataclass(frozen=True)
class _Ranks(Fits):
    """One model, fitted to data from its prior. The truth's ranks among its draws are kept."""

    design: Design
    quantities: Mapping[str, str | Function]

    def case(self, index: int) -> Replicate:
        """Draw a replicate. Its true quantities are read from a fit whose one draw is the truth."""
        rng = data_generator(self.seed, index)
        data, parameters, redrawn = self.design.draw(rng)
        settings = Settings(chains=1, draws=1, seed=int(rng.integers(2**62)))
        run = Run(data, self.design.model, settings, self.design.scaling, parameters, {}, {}, {}, 0)
        return Replicate(data, self._read(SortedFit(run)), {"redrawn": redrawn})

    def table(self, run: Run, truth: Mapping[str, Any]) -> pd.DataFrame:
        rng, parts = np.random.default_rng(run.settings.seed), []
        for name, labelled in self._read(fit := SortedFit(run)).items():
            if labelled.shape[2:] != truth[name].shape[2:]:
                raise ValueError(f"The shape of {name!r} must not depend on the draws.")
            draws = labelled.values.reshape(*labelled.shape[:2], -1)
            true = truth[name].values.ravel()
            judged = convergence.of_draws(draws, fit)
            found = zip(np.moveaxis(draws, -1, 0), true, judged["ess"], strict=True)
            rank, count = zip(*(fractional_rank(*each, rng) for each in found), strict=True)
            columns = {"quantity": name, "element": reading.elements(labelled), "truth": true}
            parts.append(pd.DataFrame(columns | {"rank": rank, "draws": count} | judged))
        return pd.concat(parts, ignore_index=True)

    def _read(self, fit: Fit) -> dict[str, xr.DataArray]:
        found = {}
        for name, source in self.quantities.items():
            with reading.naming(name):
                function = _DERIVED.get(source) if isinstance(source, str) else source
                result = function(fit) if function else fit.posterior[source]
                found[name] = reading.as_draws(result, fit)
                if not found[name].size:
                    raise ValueError("A quantity must have at least one element.")
                reading.check_finite(found[name].values, "A quantity's draws")
        return found


def _quantities(given: Quantities | None, schema: Schema) -> dict[str, str | Function]:
    names = [name for name, each in schema.parameters.items() if not each.latent]
    if given is None:
        short = [x for x in names if not any(dims <= set(schema.dims(x)) for dims in _LONG_DIMS)]
        short = [x for x in short if not isinstance(schema.parameters[x].support, Fixed)]
        exist = {"shapes": schema.learns_basis, "curves": "basis" in names}
        given = [*short, *(name for name in _DERIVED if exist.get(name, True))]
    wanted = reading.by_name(given)
    for name, source in wanted.items():
        reading.check_source(name, source, [*names, *_DERIVED])
    return wanted


def _shapes(fit: Fit) -> xr.DataArray:
    """Each factor at the season's middle point."""
    return fit.posterior["basis"].isel(point=fit.posterior.sizes["point"] // 2)


def _curves(fit: Fit) -> xr.DataArray:
    """The first place's Σ f_k β_k at the first and last points of the first and last seasons."""
    ends = fit.posterior.isel(place=0, season=[0, -1], point=[0, -1], missing_dims="ignore")
    return xr.dot(ends["beta"], ends["basis"], dim="factor")


def _log_likelihood(fit: Fit) -> xr.DataArray:
    """No function of parameters alone tells the posterior from the prior (Modrák et al. 2023)."""
    thin = -(-fit.posterior.sizes["draw"] // _LIKELIHOOD_DRAWS)
    cells = map_cells(fit._posterior, Predictive.log_probability, observed=True, thin=thin)
    return cells.sum("cell", skipna=False)


_DERIVED: dict[str, Function] = {
    "shapes": _shapes,
    "curves": _curves,
    "log_likelihood": _log_likelihood,
}
