"""The result of `jaxfts.fit`: a posterior, and the next questions that one asks of it."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxfts.assembly import Model
from jaxfts.assembly.specification import applied_terms, family_name
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.results import arviz_compat, diagnostics, labels, storage
from jaxfts.results.forecast import Forecast
from jaxfts.results.forecasts.seasons import checked_count, plan
from jaxfts.results.forecasts.simulation import simulate_forecast
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import (
    cells,
    comparison,
    covariance,
    curves,
    decomposition,
    predictive_checks,
)
from jaxfts.sampling.lengthening import Goal
from jaxfts.sampling.progress import progress_bar
from jaxfts.sampling.run import Run, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_ROWS = ("delta", "r", "sigma_eps", "nu", "mu", "phi", "phi_lag", "sigma_eta")
# A variable with any of these sets of dimensions has hundreds of entries, too many for a summary.
_LONG_DIMS = ({"point"}, {"season"}, {"place", "factor"}, {"knot"}, {"age"})


class Fit:
    """Posterior draws, with the data, model and settings that gave them."""

    def __init__(self, run: Run, goal: Goal | None = None) -> None:
        self._run, self._goal = run, goal
        self._later_diagnostics: dict[int, pd.DataFrame] = {}

    @property
    def data(self) -> Curves:
        """The counts that were fitted."""
        return self._run.data

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._run.model

    @property
    def settings(self) -> Settings:
        """The sampler's arguments, from `chains` to `superchains`, as attributes."""
        return self._run.settings

    @property
    def posterior(self) -> xr.Dataset:
        """The parameters' draws, with named dimensions."""
        return self._posterior.draws

    @cached_property
    def _posterior(self) -> Posterior:
        draws, sample_stats = labels.label(self._run)
        if not draws.sizes["draw"]:
            raise ValueError(
                "this checkpoint was written during warm-up and holds no draws yet: "
                "finish it with fit.extend()"
            )
        return Posterior(
            self.data, self.model, self.settings, self._run.scaling, draws, sample_stats, self._goal
        )

    @cached_property
    def idata(self) -> Any:
        """The fit for ArviZ: an `InferenceData` under ArviZ 0.x, a `DataTree` under 1.x."""
        return arviz_compat.to_inference_data(storage.arviz_groups(self._run))

    def forecast(
        self,
        seasons: int = 1,
        *,
        exposure: ArrayLike | None = None,
        predictors: ArrayLike | pd.DataFrame | None = None,
        trials: ArrayLike | None = None,
        covariates: ArrayLike | Mapping[str, Any] | pd.DataFrame | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Forecast the unobserved end of the last season, or the next if the last is complete.

        Args:
            seasons: How many seasons to forecast, counting that one. Fitting judged the first;
                a `ConvergenceWarning` says if the chains passed there, but fail on a later one.
            exposure: One number, or one row for each season past the data, by season or by cell.
                By default the last exposure is carried forward, with a note.
            predictors: One row for each season past the data, if the model has predictors.
            trials: As `exposure`, for the binomial family, and never carried forward.
            covariates: Their future values, in place of the data's: a table with dates, a dict by
                name, or an array with a last axis of covariates. Each is one number, one for each
                point to forecast, or shaped as `exposure`. They are never carried forward.
            seed: Of the predictive draws. By default it follows from the fit's seed.
        """
        seasons = self._checked(seasons)
        planned, notes = plan(
            self.data,
            self.model,
            seasons,
            exposure=exposure,
            predictors=predictors,
            trials=trials,
            covariates=covariates,
        )
        forecast = Forecast(simulate_forecast(self._posterior, planned, seed), notes)
        if seasons > 1 and assess(self).ok:
            warn_if_poor(self, seasons)
        return forecast

    def _checked(self, seasons: int) -> int:
        sizes = self.posterior.sizes
        return checked_count(seasons, self.data, sizes["chain"] * sizes["draw"])

    def basis_functions(
        self,
        points: ArrayLike | None = None,
        *,
        level: float = 0.95,
        interval: str = "equal_tailed",
    ) -> xr.Dataset:
        """The seasonal shapes f_k by (point, factor), at the data's points or at others.

        Holds the `mean`, pointwise `lower` and `upper`, and simultaneous `band_lower` and
        `band_upper`. `interval` is "equal_tailed" or "shortest". The coordinate `weak` marks a
        factor whose `match` between draws is little better than `chance_match`: don't read it.
        """
        return curves.basis_functions(self._posterior, points, level, interval)

    def coefficients(self, *, level: float = 0.95, interval: str = "equal_tailed") -> xr.Dataset:
        """β_k by ([place,] season, factor), as `basis_functions`; a band covers all seasons."""
        return curves.coefficients(self._posterior, level, interval)

    def regression_functions(
        self,
        points: ArrayLike | None = None,
        *,
        season: Any = None,
        level: float = 0.95,
        interval: str = "equal_tailed",
    ) -> xr.Dataset:
        """α_j(τ), the effect of one unit, by (predictor, point), as `basis_functions`.

        If the effects drift, it is their long-run mean, or else the effect in the `season` given.
        """
        return curves.regression_functions(self._posterior, points, season, level, interval)

    def intercept_function(
        self,
        points: ArrayLike | None = None,
        *,
        place: str | None = None,
        level: float = 0.95,
        interval: str = "equal_tailed",
    ) -> xr.Dataset:
        """θ's mean at unit exposure and zero predictors, by ([place,] point), with bands."""
        return decomposition.intercept_function(self._posterior, points, place, level, interval)

    def season_effects(
        self,
        points: ArrayLike | None = None,
        *,
        place: str | None = None,
        level: float = 0.95,
        interval: str = "equal_tailed",
    ) -> xr.Dataset:
        """γ_i(τ), each season's own effect, by ([place,] season, point), with a band for each."""
        return decomposition.season_effects(self._posterior, points, place, level, interval)

    def expected_counts(
        self,
        points: ArrayLike | None = None,
        *,
        place: str | None = None,
        level: float = 0.95,
        interval: str = "equal_tailed",
    ) -> xr.Dataset:
        """The smooth expected counts by ([place,] season, point): `mean`, `lower` and `upper`.

        At other points they are still counts for one of the data's periods, and take the nearest
        point's exposure. NaN marks a cell that the calendar lacks, or whose trials are unknown.
        """
        return cells.expected_counts(self._posterior, points, place, level, interval)

    def imputed_counts(self, *, thin: int = 1, seed: int | None = None) -> xr.DataArray:
        """Draws of every missing count, (chain, draw, cell), from every `thin`-th draw."""
        return cells.draw_counts(self._posterior, observed=False, thin=thin, seed=seed)

    def covariance(
        self,
        lag: int = 0,
        *,
        between_places: bool = False,
        level: float = 0.95,
        interval: str = "equal_tailed",
    ) -> xr.Dataset:
        """The covariance of θ at two points, `lag` seasons apart: `median`, `lower` and `upper`.

        It is by ([place,] point, other_point), or with `between_places` that of any two places.
        """
        return covariance.covariance(self._posterior, lag, between_places, level, interval)

    def predictive_check(
        self,
        statistics: Mapping[str, predictive_checks.Statistic] | None = None,
        *,
        level: float = 0.95,
        thin: int = 1,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Statistics of the data beside those of replicates; a p near 0 or 1 shows a misfit.

        A statistic maps one place's counts, seasons by points with NaN where missing, to a number.
        """
        replicates = predictive_checks.replicate_statistics(self._posterior, statistics, thin, seed)
        return predictive_checks.tabulate(replicates, level)

    def to_arviz(self, *, thin: int = 1, seed: int | None = None) -> Any:
        """The posterior with replicates and the log-likelihood, for `az.loo` and `az.compare`."""
        return comparison.to_arviz(self._posterior, thin, seed)

    def plot(
        self,
        what: str = "basis",
        *,
        place: str | None = None,
        season: Any = None,
        level: float = 0.95,
    ) -> "Figure":
        """Draw one of the fit's figures.

        `what` is "data", "basis", "regression", "seasons", "expected", "parts", "covariance",
        "check" or "trace". `season` is for "regression", as in `regression_functions`.
        """
        from jaxfts.results.plots import figures

        return figures.plot(self._posterior, what, place, season, level)

    def diagnostics(self, seasons: int = 1) -> pd.DataFrame:
        """R-hat and bulk ESS of a forecast of so many seasons, and of the main parameters."""
        if (seasons := self._checked(seasons)) == 1:
            return self._diagnostics.copy()
        if seasons not in self._later_diagnostics:
            self._later_diagnostics[seasons] = diagnostics.tabulate_later(self._posterior, seasons)
        return pd.concat([self._diagnostics, self._later_diagnostics[seasons]], ignore_index=True)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.tabulate(self._posterior)

    def summary(self) -> pd.DataFrame:
        """ArviZ's summary of the parameters, but for the basis, its coefficients and any fixed.

        With `superchains`, `r_hat` is nested R-hat, since split R-hat is high in any short chain.
        """
        names = [
            k for k, x in self.posterior.items() if not any(d <= set(x.dims) for d in _LONG_DIMS)
        ]
        names = [name for name in names if name not in self._posterior.problem.fixed()]
        names.sort(key=lambda name: (*_FIRST_ROWS, name).index(name))
        table = pd.DataFrame(arviz_compat.arviz().summary(self.idata, var_names=names))
        if self.settings.superchains:
            found = (diagnostics.statistics(self.posterior[x].values, self.settings) for x in names)
            table["r_hat"] = np.concatenate([rhat for rhat, _ in found]).round(3)
        return table

    def extend(self, draws: int = 0, *, device: str | None = None, progress: bool = True) -> "Fit":
        """A new fit with `draws` more draws in each chain: the same as one longer run gives.

        A fit loaded from a checkpoint first finishes the run that was asked for. `device` and
        `progress` are as for `jaxfts.fit`; on another device, the draws differ but not their law.
        """
        # Reading a saved fit needs no sampler.
        from jaxfts.sampling.devices import Work, on_device
        from jaxfts.sampling.driver import resume

        total = self.settings.draws + whole_number("draws", draws, least=0)
        longer = replace(self._run, settings=replace(self.settings, draws=total))
        sweeps = longer.settings.sweeps - longer.sweeps
        work = Work.of(self.model, self.settings.chains, self.data.values.size)
        with on_device(device, work) as choice, progress_bar(progress, sweeps, choice) as bar:
            fit = Fit(resume(longer, tick=bar.tick))
        warn_if_poor(fit)
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `jaxfts.load` restores and ArviZ opens by itself."""
        storage.save_run(self._run, path)

    def __repr__(self) -> str:
        chains, draws = next(iter(self._run.draws.values())).shape[:2]
        unfinished = f" of {self.settings.draws}" if draws < self.settings.draws else ""
        terms = ", ".join(
            map(repr, applied_terms(self.model, self.data, self._run.scaling.drops_season))
        )
        family = family_name(self.model)
        return f"<Fit: {family}, {chains} chains of {draws}{unfinished} draws; terms: {terms}>"


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit:
    """Restore a fit from a file that `Fit.save` wrote, or from a checkpoint.

    A file holds no code. If the fit had a term, a family or a prior of your own, give the same
    `model` again; without it the draws can be read, but nothing can be computed from that class.
    """
    run = storage.load_run(path)
    return Fit(run if model is None else storage.with_model(run, model))


def assess(fit: Fit, seasons: int = 1) -> diagnostics.Verdict:
    """Whether the chains have converged, and if not, what to change."""
    return diagnostics.judge(fit._posterior, fit.diagnostics(seasons))


def warn_if_poor(fit: Fit, seasons: int = 1) -> None:
    """Warn, at the line that called the caller, if the chains have not converged."""
    if not (verdict := assess(fit, seasons)).ok:
        table = f"fit.diagnostics({seasons if seasons > 1 else ''})"
        message = f"{diagnostics.advice(verdict, fit.settings)}; {table} has the details."
        warnings.warn(message, diagnostics.ConvergenceWarning, stacklevel=3)
