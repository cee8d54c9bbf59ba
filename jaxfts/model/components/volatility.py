"""How restless each place's own trend is in each season: its innovations are scaled by exp v.

Reporting changes over the years, and small places are noisier than large ones. Each place's v is a
stationary Gaussian AR(1) series over the seasons, with a fixed persistence and spread.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws, Parameter, Position
from jaxfts.model.problem import Component, Problem
from jaxfts.model.process import VOLATILITY, Process
from jaxfts.model.state import Info, State, combine
from jaxfts.numerics.kalman import following, previous
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

PERSISTENCE, SPREAD = 0.9, 0.4
_WIDTH = 0.5  # the slice bracket


def step_volatility(
    name: str,
    phi: np.ndarray | float,
    spread: np.ndarray | float,
    rng: np.random.Generator | None,
    draws: Draws,
    season: Season,
    before: np.ndarray | None,
) -> np.ndarray:
    """One season of each place's stationary Gaussian AR(1) series: as sampled, or drawn if new."""
    if not season.is_new:
        return draws[name][..., season.index]
    shape = draws["sigma_eps"].shape
    drawn = np.zeros(shape) if rng is None else spread * rng.standard_normal(shape)
    return drawn if before is None else phi * before + np.sqrt(1 - phi**2) * drawn


class Volatility(Component):
    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        return cls() if inputs.model.trend else None

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(VOLATILITY, ("place", "season"))]

    def _transition(self, data: Data) -> tuple[Float[Array, "1 n"], Float[Array, "1 n"]]:
        """Each season's persistence, and its innovation's precision."""
        phi = PERSISTENCE * previous(data.active)[None]
        return phi, 1 / (SPREAD**2 * (1 - phi**2))

    def log_priors(self, values: Float[Array, "P n"], data: Data) -> Float[Array, " P"]:
        phi, precision = self._transition(data)
        innovations = values - phi * previous(values, axis=1)
        return -(data.active[None] * precision * innovations**2).sum(axis=1) / 2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.log_priors(position[VOLATILITY], problem.data).sum()

    def step(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        before: np.ndarray | None,
    ) -> np.ndarray:
        """A season's values, (..., places), from those of the season before if there is one."""
        return step_volatility(VOLATILITY, PERSISTENCE, SPREAD, rng, draws, season, before)

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """v | the trend and its weights ξ, by slice sampling: the even seasons, then the odd.

        Last, every v falls by as much as each log σ rises, which leaves the trend's prior as it is.
        """
        data, present = problem.data, state.position[VOLATILITY]
        own = [each for each in problem.all(Process) if not each.is_shared]
        squares = (
            state.tail_weights[x.name] * x.squared_innovations(state.position, data) for x in own
        )
        energy = data.by_season(sum(squares)).sum(axis=2) * jnp.exp(2 * present)  # type: ignore[arg-type]
        count = len(own) * data.points * data.active[None]
        phi, precision = self._transition(data)
        curvature = precision + following(phi**2 * precision, axis=1)

        values, infos = present, []
        for parity in range(2):
            slope = precision * phi * previous(values, axis=1)
            slope += following(precision * phi * values, axis=1)

            def log_density(x: Array, slope: Array = slope) -> Array:
                return x * (slope - count - curvature * x / 2) - energy * jnp.exp(-2 * x) / 2

            drawn, found = slice_step(noise, log_density, values, _WIDTH)
            values = jnp.where(np.arange(data.seasons)[None] % 2 == parity, drawn, values)
            infos.append({"slice": found})

        weight = data.active[None] * precision * (1 - phi)
        linear = (weight * (values - phi * previous(values, axis=1))).sum()
        linear += sum(each.centre[0] - each.free(state.position)[0] for each in own)
        spread = (data.places * (weight * (1 - phi)).sum() + len(own)) ** -0.5
        rise = spread * (spread * linear + noise.normal())
        scales = (each.hyperparameters()[0].name for each in own)
        changes = {name: state.position[name] * jnp.exp(rise) for name in scales}
        return state.moved(changes | {VOLATILITY: values - rise * data.active[None]}), combine(
            *infos
        )
