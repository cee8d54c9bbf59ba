"""The result of `jaxfts.fit`: a posterior, and the next questions that one asks of it."""

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxfts.data.curves import Curves
from jaxfts.model import Model
from jaxfts.results import arviz_compat, diagnostics, labels, storage
from jaxfts.results.ahead import simulate_forecast
from jaxfts.results.forecast import Forecast
from jaxfts.results.future import whole_number

if TYPE_CHECKING:
    from jaxfts.sampling.run import Run, Settings

# The basis and the coefficients have hundreds of entries: these are the rest.
SUMMARY_VARIABLES = (
    *("r", "sigma_eps", "nu", "mu", "phi", "sigma_eta", "alpha"),
    *("phi_season", "sigma_season", "sigma_place"),
)


class Fit:
    """Posterior draws, with the data, model and settings that gave them."""

    def __init__(self, run: "Run") -> None:
        self._run = run

    @property
    def data(self) -> Curves:
        return self._run.data

    @property
    def model(self) -> Model:
        return self._run.model

    @property
    def settings(self) -> "Settings":
        return self._run.settings

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The parameters' draws, with named dimensions."""
        posterior = labels.label(self._run)[0]
        if not posterior.sizes["draw"]:
            raise ValueError(
                "this checkpoint was written during warm-up and holds no draws yet: "
                "finish it with fit.extend()"
            )
        return posterior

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
        seed: int | None = None,
    ) -> Forecast:
        """Forecast the unobserved end of the last season, or the next if the last is complete.

        Args:
            seasons: How many seasons to forecast, counting that one.
            exposure: One number, or one row for each season past the data, by season or by cell.
                By default the last exposure is carried forward, with a note.
            predictors: One row for each season past the data, if the model has predictors.
            trials: As `exposure`, for the binomial family, and never carried forward.
            seed: Of the predictive draws. By default it follows from the fit's seed.
        """
        return simulate_forecast(
            self, seasons, exposure=exposure, predictors=predictors, trials=trials, seed=seed
        )

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and bulk ESS of the forecast, and of the main parameters."""
        return self._diagnostics.copy()

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnostics.tabulate(self)

    def summary(self) -> pd.DataFrame:
        """ArviZ's summary of the parameters other than the basis and its coefficients."""
        names = [name for name in SUMMARY_VARIABLES if name in self.posterior]
        return pd.DataFrame(arviz_compat.arviz().summary(self.idata, var_names=names))

    def extend(self, draws: int = 0, *, progress: bool = True) -> "Fit":
        """A new fit with `draws` more draws in each chain: the same as one longer run gives.

        A fit loaded from a checkpoint first finishes the run that was asked for.
        """
        from jaxfts.sampling.driver import resume  # reading a saved fit needs no sampler

        total = self.settings.draws + whole_number("draws", draws, least=0)
        longer = replace(self._run, settings=replace(self.settings, draws=total))
        fit = Fit(resume(longer, progress=progress))
        diagnostics.warn_if_poor(fit)
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `jaxfts.load` restores and ArviZ opens by itself."""
        storage.save_run(self._run, path)

    def __repr__(self) -> str:
        chains, draws = next(iter(self._run.draws.values())).shape[:2]
        unfinished = f" of {self.settings.draws}" if draws < self.settings.draws else ""
        return f"<Fit: {self.model.family}, {chains} chains of {draws}{unfinished} draws>"
