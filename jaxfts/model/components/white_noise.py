"""θ = its mean + ε, with ε ~ N(0, σ_ε²) and σ_ε ~ half-Cauchy(0, scale)."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws, Parameter, Position, Positive
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.terms import linear_predictor
from jaxfts.numerics.special import log_half_cauchy
from jaxfts.random.noise import Noise


class WhiteNoise(Component):
    """θ and σ_ε move with the family's parameters; see ``gibbs/observation.py``."""

    has_moves = True
    scale: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        return cls(inputs.priors.noise_scale)

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter("sigma_eps", ("place",), Positive()),
            Parameter("theta", ("place", "cell"), latent=True),
        ]

    def log_prior_of_log(self, log_scale: Array) -> Array:
        """The prior density of each log σ_ε."""
        return log_half_cauchy(log_scale, self.scale)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        scale = position["sigma_eps"]
        log_scale = jnp.log(scale)
        standard = (position["theta"] - linear_predictor(position, problem)) / scale[:, None]
        cells = problem.data.active_cells[None] * (standard**2 / 2 + log_scale[:, None])
        return (self.log_prior_of_log(log_scale) - log_scale).sum() - cells.sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return {"sigma_eps": self.scale * np.abs(rng.standard_cauchy((count, problem.data.places)))}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        scale = 0.1 * jnp.exp(2 * noise.uniform((problem.data.places,)))
        return {"sigma_eps": scale, "theta": rough.guesses["theta"]}
