"""Bayesian forecasting of seasonal counts, in JAX.

Names load on first use, so that importing the package, as ``jaxfts --help`` does, imports no JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxfts._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxfts import datasets, families, hubs, random, structure, studies, terms
    from jaxfts.assembly import Model
    from jaxfts.benchmarking.comparison import benchmark
    from jaxfts.compiling.cache import enable_compilation_cache
    from jaxfts.data.curves import Curves
    from jaxfts.data.reader import read_counts
    from jaxfts.fitting import fit, fit_many
    from jaxfts.interop.algorithm import gibbs_sampler
    from jaxfts.interop.density import log_density, numpyro_model
    from jaxfts.model import Family, Priors, Term
    from jaxfts.results.diagnostics import ConvergenceWarning
    from jaxfts.results.fit import Fit, load
    from jaxfts.results.forecast import Forecast
    from jaxfts.results.prior_predictive import simulate_prior
    from jaxfts.sampling.run import SamplingError
    from jaxfts.studies.forecasts.backtesting import backtest

__all__ = [
    "ConvergenceWarning",
    "Curves",
    "Family",
    "Fit",
    "Forecast",
    "Model",
    "Priors",
    "SamplingError",
    "Term",
    "backtest",
    "benchmark",
    "datasets",
    "enable_compilation_cache",
    "families",
    "fit",
    "fit_many",
    "gibbs_sampler",
    "hubs",
    "load",
    "log_density",
    "numpyro_model",
    "random",
    "read_counts",
    "simulate_prior",
    "structure",
    "studies",
    "terms",
]

_SUBMODULES = ("datasets", "families", "hubs", "random", "structure", "studies", "terms")
_HOMES = {
    "ConvergenceWarning": "results.diagnostics",
    "Curves": "data.curves",
    "Family": "model",
    "Fit": "results.fit",
    "Forecast": "results.forecast",
    "Model": "assembly",
    "Priors": "model",
    "SamplingError": "sampling.run",
    "Term": "model",
    "backtest": "studies.forecasts.backtesting",
    "benchmark": "benchmarking.comparison",
    "enable_compilation_cache": "compiling.cache",
    "fit": "fitting",
    "fit_many": "fitting",
    "gibbs_sampler": "interop.algorithm",
    "load": "results.fit",
    "log_density": "interop.density",
    "numpyro_model": "interop.density",
    "read_counts": "data.reader",
    "simulate_prior": "results.prior_predictive",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"jaxfts.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxfts.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxfts' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
