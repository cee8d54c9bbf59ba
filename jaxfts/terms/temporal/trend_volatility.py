"""How restless each place's own trend is in each season: its innovations are scaled by exp v.

Reporting changes over the years, and small places are noisier than large ones.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.blocks.gaussian import Marginal
from jaxfts.model.inputs.data import Data
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.random.metropolis import probability, walk
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.temporal.trend_parts import VOLATILITY, TrendPart
from jaxfts.terms.temporal.volatility import Volatility

PERSISTENCE, SPREAD = 0.9, 0.4
_WIDTH = 0.5  # the slice bracket
# A forecast turns on the last seasons' v, so these many of them are offered a shift together.
_SPANS = 1, 2, 6
_SHIFT = (
    0.35  # that of one season; more seasons know their mean better, by the root of their number
)


class TrendVolatility(Volatility):
    """Its persistence and its spread are constants."""

    name = VOLATILITY

    def law(self, named: dict[str, Any]) -> tuple[float, float]:
        return PERSISTENCE, SPREAD

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """v | the trend and its weights ξ, by slice sampling: the even seasons, then the odd."""
        position, data, present = state.position, problem.data, state.position[VOLATILITY]
        own = [each for each in problem.all(TrendPart) if not each.is_shared]
        squares = [
            state.tail_weights.get(x.name, 1) * x.squared_innovations(position, data) for x in own
        ]
        energy = data.by_season(sum(squares[1:], squares[0])).sum(axis=2) * jnp.exp(2 * present)
        count = len(own) * data.points * data.active[None]
        curvature = self.transition(position, data).conditional_precision()

        values, infos = present, []
        for parity in range(2):
            slope = self.prior_slope(values, position, data) + curvature * values

            def log_density(x: Array, slope: Array = slope) -> Array:
                return x * (slope - count - curvature * x / 2) - energy * jnp.exp(-2 * x) / 2

            drawn, found = slice_step(noise, log_density, values, _WIDTH)
            values = jnp.where(np.arange(data.seasons)[None] % 2 == parity, drawn, values)
            infos.append({"slice": found})
        changes = self._recentre(noise, position | {VOLATILITY: values}, data, own)
        return state.moved(changes), combine(*infos)

    def _recentre(
        self, noise: Noise, position: Position, data: Data, own: list[TrendPart]
    ) -> Position:
        """Every v falls by as much as each log σ rises, which leaves the trend's prior as it is.

        The rise is proposed from v's prior, and judged by those of the scales.
        """
        values, active = position[VOLATILITY], data.active[None]
        spread = (-data.places * (active * self.prior_slope(active, position, data)).sum()) ** -0.5
        linear = -(active * self.prior_slope(values, position, data)).sum()
        rise, scales = (
            spread * (spread * linear + noise.normal()),
            [x.hyperparameters()[0] for x in own],
        )

        def log_prior(rise: Array | float) -> Any:
            return sum(x.prior.log_density_of_log(jnp.log(position[x.name]) + rise) for x in scales)

        rise = jnp.where(noise.uniform() < probability(log_prior(rise) - log_prior(0.0)), rise, 0)
        changes = {each.name: position[each.name] * jnp.exp(rise) for each in scales}
        return changes | {VOLATILITY: values - rise * active}

    def shift(
        self, noise: Noise, position: Position, data: Data, log_likelihood: Marginal
    ) -> tuple[Position, Info]:
        """Random-walk steps of each place's last values of v, with the trend integrated out."""

        def log_density(values: Array) -> Array:
            moved = position | {VOLATILITY: values}
            return self.log_priors(moved, data) + log_likelihood(moved)

        spans = np.minimum(_SPANS, data.seasons)[:, None, None]
        shapes = (np.arange(data.seasons)[::-1] < spans) * _SHIFT / spans**0.5
        steps = jnp.asarray(shapes, noise.dtype) * noise.normal((len(spans), data.places, 1))
        uniform = noise.uniform(steps.shape[:2])
        values, acceptance = walk(log_density, position[VOLATILITY], steps, uniform)
        return {VOLATILITY: values}, {"volatility": acceptance}
