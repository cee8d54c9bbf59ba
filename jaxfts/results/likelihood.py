"""The probability of each observed count given the smooth curve, with ε integrated out.

Given θ itself, each count has a parameter of its own, and leave-one-out estimates mean nothing.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import betaln, expit, log_ndtr

from jaxfts.results.predictive import Binomial, Gaussian, NegativeBinomial, Predictive

# A wide ε makes the integrand lopsided at a count of zero, so the nodes grow with σ_ε. The log
# probability is then within 1e-4 of the integral for σ_ε up to 3.
FEWEST_NODES, NODES_PER_SCALE, MOST_NODES = 5, 12, 100
# The mode only centres the nodes, so it need not be exact: this is in standard deviations.
MODE_TOLERANCE = 1e-2
MOST_NEWTON_STEPS = 200


def log_probability(family: Predictive, linear: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return _FAMILIES[type(family)](family, linear, counts)


def _negative_binomial(family: Predictive, linear: np.ndarray, counts: np.ndarray) -> np.ndarray:
    r = family.dispersion
    ways = -betaln(counts + 1, r) - np.log(counts + r)
    return ways + _logistic_normal(counts, counts + r, linear - np.log(r), family.noise_scale)


def _binomial(family: Predictive, linear: np.ndarray, counts: np.ndarray) -> np.ndarray:
    trials = family.trials
    ways = -betaln(counts + 1, trials - counts + 1) - np.log1p(trials)
    return ways + _logistic_normal(counts, trials, linear, family.noise_scale)


def _gaussian(family: Predictive, linear: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The chance that E Y² rounds to the count: a density would not compare with the others."""
    inner, outer = (
        np.sqrt(np.maximum(counts + half, 0) / family.exposure) / family.root_scale
        for half in (-0.5, 0.5)
    )
    positive, negative = (
        _log_normal_mass(
            (inner - centre) / family.noise_scale, (outer - centre) / family.noise_scale
        )
        for centre in (linear, -linear)
    )
    return np.logaddexp(positive, negative)


_FAMILIES: dict[type, Callable[[Predictive, np.ndarray, np.ndarray], np.ndarray]] = {
    NegativeBinomial: _negative_binomial,
    Binomial: _binomial,
    Gaussian: _gaussian,
}


def _log_normal_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """log(Φ(high) − Φ(low)), mirrored into the lower tail, where Φ keeps its digits."""
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    return near + np.log(-np.expm1(far - near))


def _logistic_normal(
    counts: np.ndarray, total: np.ndarray, centre: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """log ∫ exp(counts ψ) / (1 + exp ψ)^total N(ψ; centre, scale²) dψ.

    Adaptive Gauss-Hermite quadrature: the nodes sit on the integrand's mode and follow its
    curvature. Nodes on the normal alone would step over the narrow likelihood of a large count.
    """

    def log_integrand(psi: np.ndarray) -> np.ndarray:
        softplus = np.maximum(psi, 0) + np.log1p(np.exp(-np.abs(psi)))
        return counts * psi - total * softplus - ((psi - centre) / scale) ** 2 / 2

    mode, width = _laplace(counts, total, centre, scale)
    size = min(FEWEST_NODES + int(NODES_PER_SCALE * scale.max()), MOST_NODES)
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    peak = log_integrand(mode)
    mass = sum(
        weight * np.exp(log_integrand(mode + width * node) - peak + node**2 / 2)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    return peak + np.log(mass * width / scale)


def _laplace(
    counts: np.ndarray, total: np.ndarray, centre: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The integrand's mode and width, by Newton's method from a precision-weighted guess."""
    hits, misses = counts + 0.5, total - counts + 0.5
    weight, precision = hits * misses / (total + 1), scale**-2
    mode = (weight * np.log(hits / misses) + precision * centre) / (weight + precision)
    for _ in range(MOST_NEWTON_STEPS):
        chance = expit(mode)
        curvature = total * chance * (1 - chance) + precision
        step = (counts - total * chance - precision * (mode - centre)) / curvature
        # The curvature changes by at most a factor e a unit, so this step cannot overshoot.
        mode = mode + np.copysign(np.log1p(np.abs(step)), step)
        if (step**2 * curvature).max() < MODE_TOLERANCE**2:
            break
    return mode, curvature**-0.5
