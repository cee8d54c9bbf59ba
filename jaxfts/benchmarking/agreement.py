"""Whether two samplers' draws, shaped (chain, draw, ...), agree within Monte Carlo error."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfts.results.chain_statistics import rhat_and_ess

SCALARS = "r", "sigma_eps", "nu"  # those that do not depend on how the factors are numbered
RELIABLE_ESS = 100  # below this, an estimate of ESS or of Monte Carlo error is itself rough
MIXED_RHAT = 1.05  # above this, a sampler's chains disagree among themselves
FALSE_ALARM_RATE = 1e-3  # of one comparison of two samplers, over all its quantities
LEVELS = np.array([0.1, 0.5, 0.9])


class Quantiles(NamedTuple):
    """A sampler's quantiles at ``LEVELS``, which run along the last axis."""

    values: np.ndarray
    errors: np.ndarray  # the Monte Carlo standard error of the probability below each value

    @classmethod
    def of(cls, draws: np.ndarray) -> "Quantiles":
        values = np.moveaxis(np.quantile(draws, LEVELS, axis=(0, 1)), 0, -1)
        return cls(values, _errors(draws, values))


def compared(draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Those of r, σ_ε and ν that it has, and then the forecast's log mean at each point."""
    return np.dstack([draws[name] for name in (*SCALARS, "log_mean") if name in draws])


def disagreement(reference: np.ndarray | Quantiles, other: np.ndarray) -> tuple[float, float]:
    """The largest gap between two samplers in Monte Carlo standard errors, and its limit.

    A gap is the difference in the share of draws below the reference's 10%, 50% or 90% quantile,
    so it sees spread as well as location. The limit is Bonferroni's at ``FALSE_ALARM_RATE``.
    """
    cuts, errors = reference if isinstance(reference, Quantiles) else Quantiles.of(reference)
    shares = (other[..., None] <= cuts).mean(axis=(0, 1))
    gaps = np.abs(shares - LEVELS) / np.hypot(errors, _errors(other, cuts))
    return float(gaps.max()), float(-ndtri(FALSE_ALARM_RATE / (2 * gaps.size)))


def _errors(draws: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    # A chain that never crosses a cut says nothing of how slowly it would, hence the bulk ESS.
    effective = np.fmin(_ess(draws[..., None] <= cuts), _ess(draws)[..., None])
    return np.sqrt(LEVELS * (1 - LEVELS) / effective)


def _ess(draws: np.ndarray) -> np.ndarray:
    return rhat_and_ess(draws.reshape(*draws.shape[:2], -1))[1].reshape(draws.shape[2:])
