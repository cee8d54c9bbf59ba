"""The counts' distribution given the smooth curve, for each family, in NumPy.

`linear` is the smooth part of θ: the offset plus μ(τ) = Σ_k f_k(τ) β_k. The white noise ε is not
in it: `mean` integrates ε out and `draw` draws it. Everything broadcasts against `linear`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit

from jaxfts.model import POISSON_DISPERSION

# exp of a t variate can overflow. A cap this high moves no quantile that anyone reads, and
# leaves sums and squares of the counts finite.
MAX_LOG_MEAN = 300.0
# NumPy's Poisson sampler loses accuracy at huge rates and refuses those near 2**63. From here up
# the skewness is under 1e-5, and a rounded normal draw is as good.
MAX_POISSON_RATE = 1e10
# Gauss-Hermite nodes for the mean of a logistic-normal: relative error under 1e-4 for σ_ε <= 3.
QUADRATURE_NODES = 32


@dataclass(frozen=True)
class Predictive(ABC):
    """One family's counts. A family reads the fields that it needs and ignores the rest."""

    noise_scale: np.ndarray  # σ_ε
    dispersion: np.ndarray  # r
    exposure: np.ndarray
    trials: np.ndarray
    root_scale: np.ndarray

    def mean(self, linear: np.ndarray) -> np.ndarray:
        """E[Z | μ, σ_ε], the paper's point forecast for one posterior draw."""
        return _finite(self._mean(_finite(linear)))

    def log_mean(self, linear: np.ndarray) -> np.ndarray:
        """The smooth curve on the scale of log counts: log E + μ(τ) in the paper's model."""
        return _finite(linear)

    def draw(self, linear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw ε and then the counts, as floats, since a count may pass the largest integer."""
        theta = linear + self.noise_scale * rng.standard_normal(np.shape(linear))
        return _finite(self._counts(_finite(theta), rng))

    @abstractmethod
    def _mean(self, linear: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _counts(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...


class NegativeBinomial(Predictive):
    """Z ~ NB(r, mean exp θ), a gamma mixture of Poissons."""

    def _mean(self, linear: np.ndarray) -> np.ndarray:
        return _capped_exp(linear + self.noise_scale**2 / 2)

    def _counts(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mixing = rng.standard_gamma(_finite(self.dispersion), theta.shape) / self.dispersion
        return _poisson(_capped_exp(theta) * mixing, rng)


class Binomial(Predictive):
    """Z ~ Binomial(trials, logistic θ)."""

    def log_mean(self, linear: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):  # no trials, no cases
            return np.log(_finite(self.trials)) + log_expit(_finite(linear))

    def _mean(self, linear: np.ndarray) -> np.ndarray:
        nodes, weights = np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES)
        chance = sum(
            weight * expit(linear + self.noise_scale * node)
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        return self.trials * chance

    def _counts(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(rng.binomial(_finite(self.trials).astype(np.int64), expit(theta)), float)


class Gaussian(Predictive):
    """Z = E Y², where Y = root_scale θ. These "counts" are not whole numbers."""

    def log_mean(self, linear: np.ndarray) -> np.ndarray:
        return np.log(self.mean(linear))

    def _mean(self, linear: np.ndarray) -> np.ndarray:
        return self.exposure * self.root_scale**2 * (linear**2 + self.noise_scale**2)

    def _counts(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.exposure * (self.root_scale * theta) ** 2


FAMILIES: dict[str, type[Predictive]] = {
    "negative_binomial": NegativeBinomial,
    "poisson": NegativeBinomial,
    "binomial": Binomial,
    "gaussian": Gaussian,
}


def predictive(
    family: str,
    *,
    noise_scale: ArrayLike,
    dispersion: ArrayLike | None = None,
    exposure: ArrayLike = 1.0,
    trials: ArrayLike | None = None,
    root_scale: ArrayLike = 1.0,
) -> Predictive:
    """The counts' distribution under `family`, with its parameters."""
    if family == "poisson":
        dispersion = POISSON_DISPERSION
    # None becomes NaN, which is refused if the family turns out to need that field.
    fields = (noise_scale, dispersion, exposure, trials, root_scale)
    return FAMILIES[family](*(np.asarray(field, dtype=float) for field in fields))


def _capped_exp(log_mean: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_mean, MAX_LOG_MEAN))


def _poisson(rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    counts = np.asarray(rng.poisson(np.minimum(rate, MAX_POISSON_RATE)), dtype=float)
    huge = rate > MAX_POISSON_RATE
    counts[huge] = np.rint(rng.normal(rate[huge], np.sqrt(rate[huge])))
    return counts


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            "cannot predict counts from values that are not finite: check the exposure, trials "
            "and predictors of the cells to predict"
        )
    return values
