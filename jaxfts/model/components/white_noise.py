"""θ = its mean + ε, with ε ~ N(0, σ_ε²) and σ_ε ~ half-Cauchy(0, scale), perhaps cut."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.inputs import Inputs
from jaxfts.model.noise_scale import cell_scales, cell_volatility
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, Positive, unless_fixed
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.terms import linear_predictor
from jaxfts.random.half_cauchy import draw_half_cauchy, log_half_cauchy
from jaxfts.random.noise import Noise


class WhiteNoise(Component):
    """θ and σ_ε move with the family's parameters; see ``gibbs/observation.py``."""

    scale: Any
    maximum: Any  # or None
    fixed: Any  # σ_ε, or None

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        return cls(inputs.priors.noise_scale, inputs.priors.noise_max, inputs.fixed("sigma_eps"))

    def parameters(self) -> Sequence[Parameter]:
        support = Positive() if self.maximum is None else Interval(0, self.maximum)
        return [
            Parameter("sigma_eps", ("place",), unless_fixed(self.fixed, support)),
            Parameter("theta", ("place", "cell"), latent=True),
        ]

    def log_prior_of_log(self, log_scale: Array) -> Array:
        """The prior density of each log σ_ε."""
        if self.fixed is not None:
            return jnp.zeros_like(log_scale)
        return log_half_cauchy(log_scale, self.scale, self.maximum)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        log_scale = jnp.log(position["sigma_eps"])
        residuals = position["theta"] - linear_predictor(position, problem)
        energy = (residuals / cell_scales(position)) ** 2 / 2
        cells = problem.data.active_cells[None] * (
            energy + (log_scale[:, None] + cell_volatility(position))
        )
        return (self.log_prior_of_log(log_scale) - log_scale).sum() - cells.sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        shape = count, problem.data.places
        return {"sigma_eps": draw_half_cauchy(rng, self.scale, self.maximum, shape)}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        least = 0.1 if self.maximum is None else jnp.minimum(0.1, self.maximum / 8)
        scale = least * jnp.exp(2 * noise.uniform((problem.data.places,)))
        return {"sigma_eps": scale, "theta": rough.guesses["theta"]}
