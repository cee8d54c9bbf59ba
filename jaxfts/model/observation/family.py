"""A family's component: the distribution of a count given θ, for the sampler and for forecasts."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.data.curves import Curves
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import levels
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.observation.likelihood import Likelihood
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.problem import Component
from jaxfts.random.noise import Noise

# exp of a t variate can overflow. A cap this high moves no quantile that anyone reads, and
# leaves sums and squares of the counts finite.
MAX_LOG_MEAN = 300.0


class Given(NamedTuple):
    """What the counts depend on besides θ's mean. Every array broadcasts against that mean."""

    parameters: Mapping[str, np.ndarray]  # "sigma_eps", and the family's own
    exposure: np.ndarray
    trials: np.ndarray
    root_scale: np.ndarray
    origin: np.ndarray

    @property
    def noise_scale(self) -> np.ndarray:
        return self.parameters["sigma_eps"]


class ObservationModel(Component):
    """The defaults suit counts whose mean is exp θ, with log exposure in the offset.

    A subclass gives ``likelihood`` for the sampler, and ``draw`` and ``log_probability`` in NumPy.
    """

    uses_exposure: ClassVar[bool] = True
    uses_trials: ClassVar[bool] = False
    observes_theta: ClassVar[bool] = False
    integer: ClassVar[bool] = True  # as that of the curves that it fits

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        return cls()

    @classmethod
    def check(cls, curves: Curves, precision: str) -> None:
        """Raise an error that says what is needed, if the family cannot fit these data."""

    @staticmethod
    def link(counts: np.ndarray, exposure: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Each count, roughly on the scale of θ less log exposure."""
        return np.log((counts + 0.5) / exposure)

    @staticmethod
    def centre_and_scale(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's ``Scaling.level`` and ``root_scale``, from (places, seasons, points)."""
        return levels(linked), np.ones(len(linked))

    @staticmethod
    def origin(linked: np.ndarray) -> np.ndarray:
        """Each place's ``Scaling.origin``, from the same."""
        return np.zeros(len(linked))

    def observations(self, inputs: Inputs) -> np.ndarray:
        """What the sampler reads as ``Data.counts``."""
        return inputs.curves.values

    def guess_theta(self, data: Data) -> np.ndarray:
        counts = np.asarray(data.counts, float)
        return self.link(counts, np.ones(1), np.asarray(data.trials, float))

    def likelihood(self, position: Position, data: Data) -> Likelihood:
        """The factor of each cell's probability that depends on θ."""
        raise NotImplementedError

    def dispersion_prior(self) -> Prior | None:
        """That of "r", if each place learns one, and 1/r adds to the counts' relative variance."""
        return None

    def distribution(self, position: Position, data: Data) -> Any:
        """That of each cell's count given θ, as NumPyro has it."""
        raise NotImplementedError

    def log_normaliser(self, position: Position, data: Data) -> Array | float:
        """The log of the other factor, up to a term in the counts alone."""
        return 0.0

    def log_likelihood(self, position: Position, data: Data) -> Array:
        """log p(Z | θ) in each cell, up to a term in the counts alone."""
        cells = self.likelihood(position, data).log_likelihood(position["theta"])
        return cells + self.log_normaliser(position, data)

    def expand(self, position: Position, data: Data, anchor: Array) -> Expansion:
        """The likelihood to second order about the anchor, with ε integrated out."""
        exact = self.likelihood(position, data)
        slope, curvature, _ = exact.derivatives(anchor)
        follow = 1 / (1 + curvature * cell_scales(position) ** 2)
        return Expansion(curvature * follow, slope * follow, follow, anchor, exact)

    @property
    def can_impute(self) -> bool:
        return type(self).impute is not ObservationModel.impute

    def impute(self, noise: Noise, cells: Position, trials: Any) -> Array | None:
        """Counts for cells with this θ and these parameters; None to integrate them out instead."""
        return None

    def pin(self, theta: Array, data: Data) -> Array:
        """θ, with any cells that the data fix put at their values."""
        return jnp.where(data.observed > 0, data.counts, theta) if self.observes_theta else theta

    def mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        """The expected count given θ's mean, with ε integrated out."""
        return capped_exp(linear + given.noise_scale**2 / 2)

    def log_mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        """The smooth curve on the scale of log counts: log E + μ(τ) in the paper's model."""
        return linear

    def draw(self, rng: np.random.Generator, theta: np.ndarray, given: Given) -> np.ndarray:
        """Counts given θ."""
        raise NotImplementedError

    def log_probability(self, counts: np.ndarray, linear: np.ndarray, given: Given) -> np.ndarray:
        """Of each count given θ's mean, with ε integrated out."""
        raise NotImplementedError

    def overdispersion(self, draws: Draws) -> np.ndarray | float:
        """What the counts' own variation adds to σ_ε², on θ's scale, however large their mean."""
        return 0.0


def capped_exp(log_mean: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_mean, MAX_LOG_MEAN))


def finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError(
            "cannot predict counts from values that are not finite: check the exposure, trials "
            "and predictors of the cells to predict"
        )
    return values
