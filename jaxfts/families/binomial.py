"""Z ~ Binomial(trials, logistic θ)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaln, expit, log_expit

from jaxfts.data.curves import Curves
from jaxfts.families.shipped import NamedFamily
from jaxfts.model.inputs.data import Data
from jaxfts.model.observation.family import Given, ObservationModel, finite
from jaxfts.model.observation.likelihood import Logistic, log_logistic_normal
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import numpyro
from jaxfts.random.counts import binomial
from jaxfts.random.noise import Noise

# Above this, float32 rounds a cell's log-likelihood by more than about 0.001.
_FLOAT32_TRIALS = 20_000
# Gauss-Hermite nodes for the mean of a logistic-normal: relative error under 1e-4 for σ_ε <= 3.
_QUADRATURE_NODES = 32


class Successes(ObservationModel):
    uses_exposure = False
    uses_trials = True

    @classmethod
    def check(cls, curves: Curves, precision: str) -> None:
        if curves.trials is None:
            raise ValueError(
                "The binomial family needs the number of trials; give them with `trials=`."
            )
        most = curves.trials[np.isfinite(curves.values)].max()
        if precision == "float32" and most > _FLOAT32_TRIALS:
            raise ValueError(
                f"float32 cannot hold the likelihood of {most:,.0f} trials in a cell (the limit "
                f'is {_FLOAT32_TRIALS:,}); use `precision="float64"`.'
            )

    @staticmethod
    def link(counts: np.ndarray, exposure: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.log((counts + 0.5) / (trials - counts + 0.5))

    def likelihood(self, position: Position, data: Data) -> Logistic:
        assert data.trials is not None
        failures = data.observed * (data.trials - data.counts)
        return Logistic(data.counts, failures, jnp.zeros((data.places, 1), failures.dtype))

    def distribution(self, position: Position, data: Data) -> Any:
        return numpyro().Binomial(data.trials, logits=position["theta"])

    def impute(self, noise: Noise, cells: Position, trials: Array) -> Array:
        return binomial(noise, trials, cells["theta"])

    def mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
        chance = sum(
            weight * expit(linear + given.noise_scale * node)
            for node, weight in zip(nodes, weights / weights.sum(), strict=True)
        )
        return given.trials * chance

    def log_mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        with np.errstate(divide="ignore"):  # no trials, no cases
            return np.log(finite(given.trials)) + log_expit(linear)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, given: Given) -> np.ndarray:
        return rng.binomial(finite(given.trials).astype(np.int64), expit(theta))

    def log_probability(self, counts: np.ndarray, linear: np.ndarray, given: Given) -> np.ndarray:
        ways = -betaln(counts + 1, given.trials - counts + 1) - np.log1p(given.trials)
        return ways + log_logistic_normal(counts, given.trials, linear, given.noise_scale)


class Binomial(NamedFamily):
    """Counts among the data's ``trials``. θ is the logit of their share."""

    name, component = "binomial", Successes
