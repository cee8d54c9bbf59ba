"""When a fit in a study of any kind counts as converged, and the warning for those that do not."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.results import diagnostics
from jaxfts.results.chain_statistics import nested_limit
from jaxfts.results.fit import Fit
from jaxfts.studies.engine.store import Record, Results

# Looser than one fit's limits, since a study averages over fits: with 100 effective draws, a
# posterior mean's own Monte Carlo error adds 1% to its mean squared error.
MOST_RHAT, LEAST_ESS = 1.05, 100
# The advised run is at least this many times longer, since a poor fit's ESS is a rough guide.
_LEAST_GROWTH = 4
# The ESS of a shorter run than this says little of how long a run must be.
_LEAST_WARMUP, _LEAST_SWEEPS, _LEAST_DRAWS = 500, 1000, 10
# The advised run keeps this many draws over all chains, and thins the rest to save memory.
_DRAWS_TO_KEEP = 4000


def of_draws(draws: np.ndarray, fit: Fit) -> dict[str, np.ndarray]:
    """The r_hat, ess and converged of each element of a fit's draws, (chain, draw, element)."""
    rhat, ess = diagnostics.statistics(draws, fit.settings)
    limit: Any = MOST_RHAT
    if superchains := fit.settings.superchains:
        limit = nested_limit(draws, superchains, limit, diagnostics.FALSE_ALARM / max(rhat.size, 1))
    chains, length = draws.shape[:2]
    if chains * length > 1:  # an element that is the same in every draw has nothing to converge
        constant = np.ptp(draws, axis=(0, 1)) == 0
        rhat, ess = np.where(constant, 1.0, rhat), np.where(constant, chains * length, ess)
    return {"r_hat": rhat, "ess": ess, "converged": _passes(rhat, ess, limit, fit)}


def of_fit(fit: Fit) -> dict[str, Any]:
    """The worst r_hat and ess of the quantities that `jaxfts.fit` judges, and whether all pass."""
    judged = fit.diagnostics().query("judged")
    rhat, ess = judged["r_hat"].to_numpy(), judged["ess_bulk"].to_numpy()
    passes = _passes(rhat, ess, judged["r_hat_limit"].to_numpy(), fit)
    return {"r_hat": rhat.max(), "ess": ess.min(), "converged": passes.all()}


def _passes(rhat: np.ndarray, ess: np.ndarray, limit: Any, fit: Fit) -> np.ndarray:
    """Which elements have converged. Nested R-hat is noisier, so its `limit` may be higher."""
    diverging = float(np.mean(fit._posterior.sample_stats.get("diverging", 0)))
    return (
        (rhat <= np.fmax(limit, MOST_RHAT))
        & (ess >= LEAST_ESS)
        & (diverging <= diagnostics.MAX_DIVERGING)
    )


def has_converged(record: Record, settings: Mapping[str, Any]) -> bool:
    """Whether a task has a result, with no unconverged fit behind it."""
    if record.reason:
        return False
    if "converged" in record.forecasts:
        return bool(record.forecasts["converged"].all())
    if record.converged is not None:
        return record.converged
    # Either the method has no chains, or an earlier release stored nothing of them but the ESS.
    return "chains" not in settings or record.ess >= LEAST_ESS


def unconverged(runs: pd.DataFrame) -> pd.Series:
    """Which rows have a result from an unconverged fit."""
    return ~runs["converged"].astype(bool) & (runs["reason"] == "")


def tally(runs: pd.DataFrame, noun: str = "fits") -> str:
    failed = (runs["reason"] != "").sum()
    return f"{len(runs)} {noun}, {failed} failed, {unconverged(runs).sum()} not converged"


def warn_of_unconverged(results: Mapping[str, Results], stacklevel: int = 3) -> None:
    """Give one warning for a whole study, by default at the line that called the caller."""
    sampled = [each for each in results.values() if "chains" in each.settings]
    poor = [
        (each.settings, record.ess)
        for each in sampled
        for record in each.records.values()
        if not record.reason and not has_converged(record, each.settings)
    ]
    if poor:
        total = sum(len(each.records) for each in sampled)
        warnings.warn(
            f"{len(poor)} of {total} fits have not converged: an R-hat is over {MOST_RHAT}, an ESS "
            f"is under {LEAST_ESS}, or draws diverged. They are scored with the rest, and counted "
            "in the scores' column 'unconverged'. "
            f"Run the FTS methods again with {_advice(poor)}, and another `out=` if one was used.",
            diagnostics.ConvergenceWarning,
            stacklevel=stacklevel,
        )


def _advice(poor: list[tuple[dict[str, Any], float]]) -> str:
    """Settings that should serve the worst of these fits, each given by its settings and ESS."""
    warmup, sweeps, draws, kernel = _LEAST_WARMUP, _LEAST_SWEEPS, _LEAST_DRAWS, ""
    for settings, ess in poor:
        growth = max(_LEAST_GROWTH, math.ceil(2 * LEAST_ESS / ess) if ess > 0 else 0)
        if settings["kernel"] != "fast":  # the paper's mixes slowly, and NUTS would diverge again
            growth, kernel = _LEAST_GROWTH, '`kernel="fast"`, '
        warmup = max(warmup, _LEAST_GROWTH * settings["warmup"])
        sweeps = max(sweeps, growth * settings["draws"] * settings["thin"])
        draws = max(draws, settings["draws"], _DRAWS_TO_KEEP // settings["chains"])
    return f"{kernel}`warmup={warmup}`, `draws={draws}`, `thin={math.ceil(sweeps / draws)}`"
