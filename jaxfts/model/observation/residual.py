"""θ = its mean + ε, with ε ~ N(0, σ_ε²). By default σ_ε is half-Cauchy, perhaps cut."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.observation.noise_scale import cell_scales, cell_volatility
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import HalfCauchy, Prior
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.random.noise import Noise


class Residual(Component):
    """θ and σ_ε move with the family's parameters; see ``inference/moves/``."""

    prior: Prior

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        default = HalfCauchy(inputs.priors.noise_scale, inputs.priors.noise_max)
        return cls(inputs.prior("sigma_eps", default, Positive()))

    def parameters(self) -> Sequence[Parameter]:
        scale = Parameter.with_prior("sigma_eps", self.prior, ("place",))
        return [scale, Parameter("theta", ("place", "cell"), latent=True)]

    def log_prior(self, position: Position, problem: Problem) -> Array:
        residuals = position["theta"] - linear_predictor(position, problem)
        spread = jnp.log(position["sigma_eps"])[:, None] + cell_volatility(position)
        cells = (residuals / cell_scales(position)) ** 2 / 2 + spread
        return (
            super().log_prior(position, problem) - (problem.data.active_cells[None] * cells).sum()
        )

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        least = jnp.minimum(0.1, self.prior.support.high / 8)
        scale = least * jnp.exp(2 * noise.uniform((problem.data.places,)))
        return {"sigma_eps": scale, "theta": rough.guesses["theta"]}
