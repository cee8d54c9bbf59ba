"""Z ~ NB(r, mean exp θ), a gamma mixture of Poissons: the paper's equation (1)."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaln

from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs
from jaxfts.model.likelihood import Logistic, log_logistic_normal
from jaxfts.model.observation import Given, ObservationModel, capped_exp, finite
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, unless_fixed
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.numerics.special import log, log_rising
from jaxfts.random.counts import negative_binomial
from jaxfts.random.half_cauchy import draw_half_cauchy, log_half_cauchy
from jaxfts.random.noise import Noise

# NumPy's Poisson sampler loses accuracy at huge rates and refuses those near 2**63. From here up
# the skewness is under 1e-5, and a rounded normal draw is as good.
_MAX_POISSON_RATE = 1e10


def draw_poisson(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    counts = np.asarray(rng.poisson(np.minimum(rate, _MAX_POISSON_RATE)), dtype=float)
    huge = rate > _MAX_POISSON_RATE
    counts[huge] = np.rint(rng.normal(rate[huge], np.sqrt(rate[huge])))
    return counts


class GammaPoisson(ObservationModel):
    """The negative binomial, whether its dispersion is learned or fixed."""

    def dispersion(self, parameters: Mapping[str, Any]) -> Any:
        """r, in the shape of σ_ε."""
        raise NotImplementedError

    def likelihood(self, position: Position, data: Data) -> Logistic:
        r = self.dispersion(position)[:, None]
        return Logistic(data.counts, data.observed * r, log(r))

    def impute(self, noise: Noise, cells: Position, trials: Array) -> Array:
        return negative_binomial(noise, jnp.exp(cells["theta"]), self.dispersion(cells))

    def draw(self, rng: np.random.Generator, theta: np.ndarray, given: Given) -> np.ndarray:
        r = finite(self.dispersion(given.parameters))
        return draw_poisson(rng, capped_exp(theta) * (rng.standard_gamma(r, theta.shape) / r))

    def log_probability(self, counts: np.ndarray, linear: np.ndarray, given: Given) -> np.ndarray:
        r = self.dispersion(given.parameters)
        ways = -betaln(counts + 1, r) - np.log(counts + r)
        return ways + log_logistic_normal(counts, counts + r, linear - np.log(r), given.noise_scale)

    def overdispersion(self, draws: Draws) -> np.ndarray:
        return 1 / self.dispersion(draws)


class NegativeBinomial(GammaPoisson):
    """r ~ half-Cauchy(0, scale), cut at a maximum. The sweeps move r; see ``gibbs/ridge.py``."""

    scale: Any
    maximum: Any
    fixed: Any  # r, or None

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        return cls(inputs.priors.dispersion_scale, inputs.priors.dispersion_max, inputs.fixed("r"))

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("r", ("place",), unless_fixed(self.fixed, Interval(0, self.maximum)))]

    def dispersion(self, parameters: Mapping[str, Any]) -> Any:
        return parameters["r"]

    def log_prior_of_log(self, log_dispersion: Array) -> Array:
        """The prior density of each log r."""
        if self.fixed is not None:
            return jnp.zeros_like(log_dispersion)
        return log_half_cauchy(log_dispersion, self.scale, self.maximum)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        log_dispersion = jnp.log(position["r"])
        return (self.log_prior_of_log(log_dispersion) - log_dispersion).sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return {"r": draw_half_cauchy(rng, self.scale, self.maximum, (count, problem.data.places))}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        centre = jnp.minimum(self.scale, self.maximum / 8)
        return {"r": centre * jnp.exp(3 * noise.uniform((problem.data.places,)) - 1.5)}

    def log_normaliser(self, position: Position, data: Data) -> Array:
        return data.observed * log_rising(position["r"][:, None], data.counts)
