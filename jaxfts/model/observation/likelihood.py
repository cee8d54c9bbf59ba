"""Likelihoods that are logistic in θ, as the negative binomial's and the binomial's are."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxfts.numerics.special import log1p

# A wide ε makes the integrand lopsided at a count of zero, so the nodes grow with σ_ε. The log
# probability is then within 1e-4 of the integral for σ_ε up to 3.
_FEWEST_NODES, _NODES_PER_SCALE, _MOST_NODES = 5, 12, 100
# The mode only centres the nodes, so it need not be exact: this is in standard deviations.
_MODE_TOLERANCE = 1e-2
_MOST_NEWTON_STEPS = 200


class Likelihood(Protocol):
    """Each cell's likelihood as a function of θ. It is a pytree, and flat in an unobserved cell."""

    def log_likelihood(self, theta: Array) -> Array: ...

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood's slope, its curvature with the sign reversed, and its third."""


def quadrature_size(scale: np.ndarray) -> int:
    """How many nodes integrate out an ε with these scales."""
    return min(_FEWEST_NODES + int(_NODES_PER_SCALE * min(scale.max(), _MOST_NODES)), _MOST_NODES)


class Logistic(NamedTuple):
    """Each cell's likelihood, q^successes (1 - q)^failures with logit q = θ - shift.

    Both exponents are zero in an unobserved cell, so its likelihood is flat. A family that has such
    a likelihood gets Pólya-Gamma steps.
    """

    successes: Array
    failures: Array
    shift: Array

    def log_likelihood(self, theta: Array) -> Array:
        # Written with no large terms that cancel, so that float32 bears counts in the millions.
        logit = theta - self.shift
        linear = jnp.where(logit > 0, -self.failures, self.successes) * logit
        return linear - (self.successes + self.failures) * log1p(jnp.exp(-jnp.abs(logit)))

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        logit = theta - self.shift
        odds = jnp.exp(-jnp.abs(logit))
        larger = 1 / (1 + odds)
        smaller = odds * larger
        total = self.successes + self.failures
        slope = jnp.where(
            logit > 0, total * smaller - self.failures, self.successes - total * smaller
        )
        curvature = total * smaller * larger
        return (
            slope,
            curvature,
            curvature * jnp.where(logit > 0, larger - smaller, smaller - larger),
        )


def log_logistic_normal(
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
    nodes, weights = np.polynomial.hermite_e.hermegauss(quadrature_size(scale))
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
    for _ in range(_MOST_NEWTON_STEPS):
        chance = expit(mode)
        curvature = total * chance * (1 - chance) + precision
        step = (counts - total * chance - precision * (mode - centre)) / curvature
        # The curvature changes by at most a factor e a unit, so this step cannot overshoot.
        mode = mode + np.copysign(np.log1p(np.abs(step)), step)
        if (step**2 * curvature).max() < _MODE_TOLERANCE**2:
            break
    return mode, curvature**-0.5
