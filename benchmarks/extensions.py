"""What a user's own family and term cost, beside NUTS and beside the shipped ones."""

import time
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxfts
from benchmarks.figures import Figure, Findings
from benchmarks.plans import Plan
from benchmarks.release.ratios import Score, draws_a_second, log_ratio
from benchmarks.workers import CORES, alone
from jaxfts.results.arviz_compat import ess
from jaxfts.structure import Autoregression, PolyaGamma

_SEEDS = 3
_NUTS = {"kernel": "nuts", "chains": len(CORES), "warmup": 200, "draws": 1000 // len(CORES)}
_FAST = {"chains": len(CORES), "draws": 4000 // len(CORES)}


class Plain(jaxfts.Family):
    """The default family again, with nothing declared."""

    def priors(self) -> Mapping[str, Any]:
        return {"r": dist.TruncatedCauchy(0.0, 10.0, low=0.0, high=1000.0)}

    def distribution(self, p: Mapping[str, Any], theta: Any) -> Any:
        return dist.NegativeBinomial2(jnp.exp(theta), p["r"])


class Declared(Plain):
    def structure(self, p: Mapping[str, Any], counts: Any) -> PolyaGamma:
        return PolyaGamma(counts, p["r"], jnp.log(p["r"]))


class RandomWalk(jaxfts.Term):
    def priors(self) -> Mapping[str, Any]:
        return {"step": dist.HalfNormal(0.2)}

    def structure(self, p: Mapping[str, Any], cells: Any) -> Autoregression:
        return Autoregression("walk", [1.0], p["step"])


def scores(model: jaxfts.Model, settings: dict[str, Any]) -> tuple[list[Score], float]:
    """Each seed's on London, and the seconds that compiling took."""
    warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
    fit, found = partial(jaxfts.fit, jaxfts.datasets.london_measles(), model, progress=False), []
    began = time.perf_counter()
    fit(**settings | {"warmup": 2, "draws": 4})
    compiling = time.perf_counter() - began
    for seed in range(_SEEDS):
        began = time.perf_counter()
        result = fit(seed=seed, **settings)
        seconds = time.perf_counter() - began
        found.append(Score(seconds, result.settings.sweeps, ess(result.forecast().log_mean.values)))
    return found, compiling


def extensions(plan: Plan) -> Findings:
    """NUTS gets the shipped family, whose density is the same and is quicker to compute."""
    runs = {
        "NUTS": (jaxfts.Model(), _NUTS),
        "a family": (jaxfts.Model(Plain()), _FAST),
        "a family with a Pólya-Gamma form": (jaxfts.Model(Declared()), _FAST),
        "`Trend(short=True)`": (jaxfts.Model(terms=[jaxfts.terms.Trend(short=True)]), _FAST),
        "a declared random walk": (jaxfts.Model(terms=[RandomWalk()]), _FAST),
    }
    found = {name: alone(partial(scores, *run)) for name, run in runs.items()}

    def figure(ours: str, theirs: str, must: float) -> Figure:
        (own, compiling), (other, usual) = found[ours], found[theirs]
        log, error = log_ratio(draws_a_second, list(zip(own, other, strict=True)))
        detail = f"{draws_a_second(own):,.0f} against {draws_a_second(other):,.0f}; "
        detail += f"compiling takes {compiling:.0f} s against {usual:.0f} s"
        name, ratio = f"{ours}: effective forecast draws a second, over {theirs}", np.exp(log)
        return Figure(name, float(ratio), "×", detail, must=must, error=float(ratio * error))

    nuts, plain, declared, trend, walk = runs
    return Findings([figure(plain, nuts, 5), figure(declared, nuts, 5), figure(walk, trend, 0.9)])
