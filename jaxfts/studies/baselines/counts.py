"""The negative binomial and Poisson distributions, as the count baselines use them."""

import numpy as np
from scipy.special import digamma, gammaln

PATHS = 4000
# From a variance far above any real series' to one that cannot be told from the Poisson's.
LOG_DISPERSION_BOUNDS = (np.log(1e-2), np.log(1e6))
# Far above any population, and far below where NumPy's Poisson sampler gives up.
LARGEST_MEAN = 1e12


def negative_binomial_score(
    counts: np.ndarray, log_mean: np.ndarray, log_dispersion: float
) -> tuple[float, np.ndarray, float]:
    """The log-likelihood up to a constant, and its derivatives in each log mean and in log r."""
    r = np.exp(log_dispersion)
    log_total = np.logaddexp(log_mean, log_dispersion)
    log_share = log_dispersion - log_total
    value = gammaln(counts + r) - gammaln(r) + r * log_share + counts * (log_mean - log_total)
    by_mean = (counts + r) * np.exp(log_share) - r
    by_dispersion = r * (digamma(counts + r) - digamma(r) + log_share) - by_mean
    return value.sum(), by_mean, by_dispersion.sum()


def draw_counts(rng: np.random.Generator, mean: np.ndarray, dispersion: float | None) -> np.ndarray:
    """Negative binomial counts, or Poisson ones without a dispersion."""
    mean = np.minimum(mean, LARGEST_MEAN)
    return rng.poisson(mean if dispersion is None else rng.gamma(dispersion, mean / dispersion))
