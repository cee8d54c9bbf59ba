"""With a trend and a short history, one periodic curve for all seasons and places.

The curve bends at each of its knots by σ t_ν. Under those heavy tails it is smooth for most of the
season, yet can turn sharply where every season does, as at a holiday. log σ has a normal prior.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.harmonics import phases
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws, Parameter, Position, Positive
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State
from jaxfts.model.terms import CellTerm
from jaxfts.numerics.special import log, log1p
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_MOST_KNOTS = 53  # one to a week; the cost grows as their square
_USUAL_BEND = 0.5  # the prior median of σ, over the trend's scale
_WIDTH = 1.5  # the slice bracket for log σ


class MeanSeason(CellTerm):
    """ν is one. The bends move with the trend; see ``gibbs/layers.py``."""

    in_curve = True
    name = "bend"
    shapes: Any  # what a bend of one at each knot adds to the curve, (points, knots)
    centre: Any  # of log σ

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if not inputs.trend_leads:
            return None
        knots = min(len(inputs.curves.points), _MOST_KNOTS)
        apart = (phases(inputs.curves.points)[:, None] - np.arange(knots) / knots) % 1
        # A parabola with a cusp at the knot, a mean of zero and a mean square of one.
        shapes = np.sqrt(180) * (apart**2 - apart + 1 / 6)
        return cls(shapes, np.log(_USUAL_BEND * inputs.priors.trend_scale / knots))

    def sizes(self) -> dict[str, int]:
        return {"knot": self.shapes.shape[1]}

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("knot",)), Parameter("sigma_bend", (), Positive())]

    def share(self, position: Position, data: Data) -> Float[Array, "1 cells"]:
        return jnp.tile(self.shapes @ position[self.name], data.seasons)[None]

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        return draws[self.name][..., None, :] @ self.shapes[season.exists].T

    def precision(self, state: State) -> Float[Array, " knots"]:
        """Of each bend, given its weight ξ."""
        return state.tail_weights[self.name] / state.position["sigma_bend"] ** 2

    def _log_density(self, bends: Array, log_scale: Array) -> Array:
        density = -(log_scale + log1p(bends**2 * jnp.exp(-2 * log_scale))).sum()
        return density + self.log_prior_of_log(log_scale)

    def log_prior_of_log(self, log_scale: Array) -> Array:
        return -((log_scale - self.centre) ** 2) / 2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        log_scale = jnp.log(position["sigma_bend"])
        return self._log_density(position[self.name], log_scale) - log_scale

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        scale = rng.lognormal(self.centre, 1, count)
        bends = scale[:, None] * rng.standard_cauchy((count, self.shapes.shape[1]))
        return {self.name: bends, "sigma_bend": scale}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        scale = 2 * jnp.exp(self.centre)
        return {self.name: scale * noise.normal(self.shapes.shape[1:]), "sigma_bend": scale}

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """σ with ξ integrated out, and then ξ, which is exponential."""
        bends, present = state.position[self.name], jnp.log(state.position["sigma_bend"])
        drawn, found = slice_step(noise, partial(self._log_density, bends), present, _WIDTH)
        weights = -2 * log(noise.uniform(bends.shape)) / (1 + bends**2 * jnp.exp(-2 * drawn))
        state = state.replace(tail_weights=state.tail_weights | {self.name: weights})
        return state.moved({"sigma_bend": jnp.exp(drawn)}), {"slice": found}
