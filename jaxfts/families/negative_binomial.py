"""Z ~ NB(r, mean exp θ), a gamma mixture of Poissons: the paper's equation (1)."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betaln

from jaxfts.families.shipped import NamedFamily
from jaxfts.model import Priors
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.observation.family import Given, ObservationModel, capped_exp, finite
from jaxfts.model.observation.likelihood import Logistic, log_logistic_normal
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Constant, HalfCauchy, Prior, numpyro
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.numerics.special import log, log_rising
from jaxfts.random.counts import draw_poisson, negative_binomial
from jaxfts.random.noise import Noise
from jaxfts.structure import PolyaGamma


class GammaPoisson(ObservationModel):
    """The negative binomial, whether its dispersion is learned or fixed."""

    def dispersion(self, parameters: Mapping[str, Any]) -> Any:
        """r, in the shape of σ_ε."""
        raise NotImplementedError

    def likelihood(self, position: Position, data: Data) -> Logistic:
        r = self.dispersion(position)[:, None]
        return Logistic(data.counts, data.observed * r, log(r))

    def distribution(self, position: Position, data: Data) -> Any:
        r = self.dispersion(position)[:, None]
        return numpyro().NegativeBinomial2(jnp.exp(position["theta"]), r)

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


class LearnedDispersion(GammaPoisson):
    """The sweeps move r; see ``inference/moves/ridge.py``."""

    prior: Prior

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        default = HalfCauchy(inputs.priors.dispersion_scale, inputs.priors.dispersion_max)
        return cls(inputs.prior("r", default, Positive()))

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter.with_prior("r", self.prior, ("place",))]

    def dispersion(self, parameters: Mapping[str, Any]) -> Any:
        return parameters["r"]

    def dispersion_prior(self) -> Prior | None:
        return None if isinstance(self.prior, Constant) else self.prior

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        centre = jnp.minimum(getattr(self.prior, "scale", 1.0), self.prior.support.high / 8)
        return {"r": centre * jnp.exp(3 * noise.uniform((problem.data.places,)) - 1.5)}

    def log_normaliser(self, position: Position, data: Data) -> Array:
        return data.observed * log_rising(position["r"][:, None], data.counts)


class NegativeBinomial(NamedFamily):
    """Counts with the mean exp θ, and a dispersion "r" for each place: the paper's family.

    ``Priors`` sets r's prior; but a subclass has the one in its own ``priors``.
    """

    name, component, by_place = "negative_binomial", LearnedDispersion, ("r",)

    def priors(self) -> Mapping[str, Any]:
        return {"r": HalfCauchy(Priors.dispersion_scale, Priors.dispersion_max).distribution()}

    def distribution(self, p: Mapping[str, Any], theta: Any) -> Any:
        return numpyro().NegativeBinomial2(jnp.exp(theta), p["r"])

    def structure(self, p: Mapping[str, Any], counts: Any) -> PolyaGamma:
        return PolyaGamma(counts, p["r"], jnp.log(p["r"]))
