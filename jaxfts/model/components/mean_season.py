"""With a trend, one periodic curve for all seasons and places, to which the trend returns.

It is a sum of harmonics. The weights of the j-th are N(0, (σ j^-decay)²), so the data say how sharp
the curve may be. log σ and the decay have normal priors.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.harmonics import harmonics
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws, Parameter, Position, Positive
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State, combine
from jaxfts.model.terms import CellTerm
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_MOST_WAVES = 52  # a weekly season's all; the cost grows as their square
_DECAY, _DECAY_SPREAD = 1.75, 0.5
_PIVOT = 5.0  # the harmonic whose scale stays as it is while the decay is drawn
_WIDTH = 1.0  # the slice bracket


class MeanSeason(CellTerm):
    """Its weights move with the trend; see ``gibbs/trend.py``."""

    has_moves = in_curve = True
    name = "mean_season"
    waves: Any  # (points, J)
    log_frequency: Any  # (J,)
    centre: Any  # of log σ

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if not inputs.model.trend:
            return None
        count = min(len(inputs.curves.points) - 1, _MOST_WAVES)
        waves = harmonics(inputs.curves.points, count + 1)[:, 1:]
        return cls(waves, np.log(np.arange(count) // 2 + 1), np.log(inputs.priors.trend_scale))

    def sizes(self) -> dict[str, int]:
        return {"wave": len(self.log_frequency)}

    def parameters(self) -> Sequence[Parameter]:
        scale = Parameter("sigma_wave", (), Positive())
        return [Parameter(self.name, ("wave",)), scale, Parameter("wave_decay")]

    def share(self, position: Position, data: Data) -> Float[Array, "1 cells"]:
        return jnp.tile(self.waves @ position[self.name], data.seasons)[None]

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        return draws[self.name][..., None, :] @ self.waves[season.exists].T

    def precision(self, position: Position) -> Float[Array, " J"]:
        decay = jnp.exp(2 * position["wave_decay"] * self.log_frequency)
        return decay / position["sigma_wave"] ** 2

    def _log_density(self, weights: Array, log_scale: Array, decay: Array) -> Array:
        log_scales = log_scale - decay * self.log_frequency
        density = -(log_scales + weights**2 * jnp.exp(-2 * log_scales) / 2).sum()
        standard = log_scale - self.centre, (decay - _DECAY) / _DECAY_SPREAD
        return density - (standard[0] ** 2 + standard[1] ** 2) / 2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        log_scale = jnp.log(position["sigma_wave"])
        return self._log_density(position[self.name], log_scale, position["wave_decay"]) - log_scale

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        scale, decay = (
            rng.lognormal(self.centre, 1, count),
            rng.normal(_DECAY, _DECAY_SPREAD, count),
        )
        weights = rng.normal(0, scale[:, None] * np.exp(-decay[:, None] * self.log_frequency))
        return {self.name: weights, "sigma_wave": scale, "wave_decay": decay}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        scale, decay = jnp.exp(self.centre), _DECAY + _DECAY_SPREAD * noise.normal() / 2
        weights = scale * jnp.exp(-decay * self.log_frequency) * noise.normal(self.waves.shape[1:])
        return {self.name: weights, "sigma_wave": scale, "wave_decay": decay}

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Slice sample along two lines: σ alone, and then the decay with σ following it."""
        position, infos = state.position, []
        point = jnp.stack([jnp.log(position["sigma_wave"]), position["wave_decay"]])
        for line in np.array([[1, 0], [np.log(_PIVOT), 1]], noise.dtype):

            def log_density(distance: Array, start: Array = point, line: Any = line) -> Array:
                return self._log_density(position[self.name], *(start + distance * line))

            distance, found = slice_step(noise, log_density, jnp.zeros((), noise.dtype), _WIDTH)
            point += distance * line
            infos.append({"slice": found})
        changes = {"sigma_wave": jnp.exp(point[0]), "wave_decay": point[1]}
        return state.moved(changes), combine(*infos)
