"""With several places, an autoregressive effect of each season that they all share.

The log of its scale over σ_η,k is N(0, spread²).
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import LogNormal
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Problem, RoughFit, Site
from jaxfts.model.state import Info, State, combine
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.weights.series import SeriesBlock, SeriesTerm, persistence_of

_LOG_SCALE_WIDTH = 2.0  # the slice bracket


class SeasonEffect(SeriesTerm, SeriesBlock):
    name, persistence, scale = "season_effect", "phi_season", "sigma_season"
    spread: Any

    @classmethod
    def of(cls, inputs: Inputs, order: int) -> Self:
        return cls(inputs.priors.season_spread, **persistence_of(inputs, cls.persistence, order))

    def parameters(self) -> Sequence[Parameter]:
        effect = Parameter(self.name, ("season", "factor"), rotates=True)
        return [effect, *super().parameters(), Parameter(self.scale, ("factor",), Positive())]

    def share(self, position: Position, data: Data) -> Float[Array, "1 n K"]:
        return position[self.name][None]

    def design(self, data: Data) -> Float[Array, "P n n"]:
        indicators = jnp.eye(data.seasons, dtype=data.counts.dtype)
        return jnp.broadcast_to(indicators, (data.places, *indicators.shape))

    def _scale_prior(self, named: dict[str, Any]) -> LogNormal:
        scale = named["sigma_eta"]
        return LogNormal(scale.__array_namespace__().log(scale), self.spread)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        density = self._scale_prior(position).log_density(position[self.scale]).sum()
        return density + super().log_prior(position, problem)

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(self.scale, self._scale_prior(drawn))
        super().sample(site, drawn, problem)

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
            return self._scale_prior(position).log_density_of_log(log_scale) + likelihood

        log_scale, found = slice_step(noise, log_density, present, _LOG_SCALE_WIDTH)
        return state.moved({self.scale: jnp.exp(log_scale)}), combine(info, {"slice": found})
