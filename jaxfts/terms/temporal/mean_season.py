"""One periodic curve for all seasons and places, for a history too short to learn shapes from.

The curve bends at each of its knots by σ t_ν. Under those heavy tails it is smooth for most of the
season, yet can turn sharply where every season does, as at a holiday. log σ has a normal prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.gaussian import CellRegression, tiled
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Cauchy, LogNormal, Prior
from jaxfts.model.problem import Component, Problem, RoughFit, Site
from jaxfts.model.state import Info, State
from jaxfts.numerics.harmonics import phases
from jaxfts.numerics.special import log, log1p
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.shipped import ShippedTerm

_MOST_KNOTS = 53  # one to a week; the cost grows as their square
_USUAL_BEND = 0.5  # the prior median of σ, over the trend's scale
_USUAL_WEIGHT = 0.25  # where there is no ξ, as under NUTS, this stands for the Cauchy's tails
_WIDTH = 1.5  # the slice bracket for log σ


@dataclass(frozen=True, eq=False, repr=False)
class MeanSeason(ShippedTerm):
    """One periodic curve for all seasons and places, as "bend" in the posterior."""

    def _components(self, inputs: Inputs) -> list[Component]:
        knots = min(len(inputs.curves.points), _MOST_KNOTS)
        apart = (phases(inputs.curves.points)[:, None] - np.arange(knots) / knots) % 1
        # A parabola with a cusp at the knot, a mean of zero and a mean square of one.
        shapes = np.sqrt(180) * (apart**2 - apart + 1 / 6)
        centre = np.log(_USUAL_BEND * inputs.priors.trend_scale / knots)
        return [Bends(shapes, centre, inputs.prior("sigma_bend", LogNormal(centre)))]


class Bends(CellRegression):
    """A regression on each knot's bend."""

    name, is_shared, degrees = "bend", True, 1
    shapes: Any  # what a bend of one at each knot adds to the curve, (points, knots)
    centre: Any  # of log σ, in its default prior
    prior: Prior  # of σ

    @property
    def width(self) -> int:
        return self.shapes.shape[1]

    def sizes(self) -> dict[str, int]:
        return {"knot": self.width}

    def hyperparameters(self) -> Sequence[Parameter]:
        return [Parameter.with_prior("sigma_bend", self.prior)]

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("knot",)), *self.hyperparameters()]

    def columns(self, position: Position, data: Data) -> Float[Array, "cells knots 1"]:
        return tiled(self.shapes, data)

    def precisions(self, state: State) -> Float[Array, "1 knots"]:
        """Given each bend's weight ξ."""
        weights = state.tail_weights.get(self.name, jnp.full_like(self.shapes[0], _USUAL_WEIGHT))
        return weights[None] / state.position["sigma_bend"] ** 2

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "1 cells"]:
        return jnp.tile(self.shapes @ values[0], data.seasons)[None]

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        return draws[self.name][..., None, :] @ self.shapes[season.exists].T

    def _log_density(self, bends: Array, log_scale: Array) -> Array:
        density = -(log_scale + log1p(bends**2 * jnp.exp(-2 * log_scale))).sum()
        return density + self.prior.log_density_of_log(log_scale)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        log_scale = jnp.log(position["sigma_bend"])
        return self._log_density(position[self.name], log_scale) - log_scale

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(self.name, Cauchy(site("sigma_bend", self.prior)[..., None]))

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        scale = 2 * jnp.exp(self.centre)
        return {self.name: scale * noise.normal((self.width,)), "sigma_bend": scale}

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """σ with ξ integrated out, and then ξ, which is exponential."""
        bends, present = state.position[self.name], jnp.log(state.position["sigma_bend"])
        drawn, found = slice_step(noise, partial(self._log_density, bends), present, _WIDTH)
        weights = -2 * log(noise.uniform(bends.shape)) / (1 + bends**2 * jnp.exp(-2 * drawn))
        state = state.weighted({self.name: weights})
        return state.moved({"sigma_bend": jnp.exp(drawn)}), {"slice": found}
