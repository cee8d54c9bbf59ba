"""With several places, an autoregressive effect of each season that they all share.

The log of its scale over σ_η,k is N(0, spread²).
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws, Parameter, Position, Positive
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.series import SeriesTerm, order_of
from jaxfts.model.state import Info, State, combine
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_LOG_SCALE_WIDTH = 2.0  # the slice bracket


class SeasonEffect(SeriesTerm):
    name, persistence, scale = "season_effect", "phi_season", "sigma_season"
    spread: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if inputs.places == 1:
            return None
        priors = inputs.priors
        return cls(priors.phi_a, priors.phi_b, priors.season_spread, **order_of(inputs))

    def parameters(self) -> Sequence[Parameter]:
        effect = Parameter(self.name, ("season", "factor"), rotates=True)
        return [effect, *super().parameters(), Parameter(self.scale, ("factor",), Positive())]

    def share(self, position: Position, data: Data) -> Float[Array, "1 n K"]:
        return position[self.name][None]

    def design(self, data: Data) -> Float[Array, "P n n"]:
        indicators = jnp.eye(data.seasons, dtype=data.counts.dtype)
        return jnp.broadcast_to(indicators, (data.places, *indicators.shape))

    def _log_prior_of_log(self, log_scale: Array, position: Position) -> Array:
        return -(((log_scale - jnp.log(position["sigma_eta"])) / self.spread) ** 2) / 2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        log_scale = jnp.log(position[self.scale])
        density = (self._log_prior_of_log(log_scale, position) - log_scale).sum()
        return density + super().log_prior(position, problem)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        scale = drawn["sigma_eta"] * rng.lognormal(0, self.spread, drawn["sigma_eta"].shape)
        return {self.scale: scale} | super().draw_prior(rng, count, drawn, problem)

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        effect = position["beta"].mean(axis=0) - position["mu"][None]
        own = {self.name: effect, self.scale: position["sigma_eta"]}
        return own | super().start(noise, rough, position, problem)

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """φ, and then the scales, by slice sampling."""
        state, info = super().update(noise, state, problem)
        position, seasons = state.position, problem.data.active.sum()
        squares = state.tail_weights[self.name] * self.squared_innovations(position, problem)
        energy, present = squares.sum(axis=(0, 1)), jnp.log(position[self.scale])

        def log_density(log_scale: Array) -> Array:
            likelihood = -seasons * log_scale - energy * jnp.exp(2 * (present - log_scale)) / 2
            return self._log_prior_of_log(log_scale, position) + likelihood

        log_scale, found = slice_step(noise, log_density, present, _LOG_SCALE_WIDTH)
        return state.moved({self.scale: jnp.exp(log_scale)}), combine(info, {"slice": found})
