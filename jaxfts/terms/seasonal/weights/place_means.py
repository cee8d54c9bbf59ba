"""With several places, each one's own mean coefficients, m_p,k ~ N(0, σ_m,k²)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.transition import Transition
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State
from jaxfts.numerics.recursion import following, previous
from jaxfts.numerics.special import log1p
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.shrinkage import SeasonalMean, shapes_by_factor

_LOG_SCALE_WIDTH = 2.0  # the slice bracket


class PlaceMeans(SeasonalMean):
    name, scales, shapes = "place_mean", "sigma_place", "a_place"
    is_shared = False

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("place", "factor"), rotates=True), *super().parameters()]

    def design(self, data: Data) -> Float[Array, "P n P"]:
        return jnp.repeat(jnp.eye(data.places, dtype=data.counts.dtype)[:, None], data.seasons, 1)

    def share(self, position: Position, data: Data) -> Float[Array, "P 1 K"]:
        return position[self.name][:, None]

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return draws[self.name]

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        means = position["beta"].mean(axis=1) - position["mu"][None]
        return {self.name: means} | self.start_process((means**2).mean(axis=0))

    def log_prior_of_errors(
        self, position: Position, problem: Problem, ratios: Float[Array, "C K"]
    ) -> Float[Array, "C K"]:
        """Each factor's, up to a constant, if its place means were multiplied and β stayed."""
        transition, errors, means = self._innovations(position, problem)
        weight, nu = problem.data.active[None, :, None] * transition.precision, position["nu"]
        moved = errors[None] - (ratios[:, None, None] - 1) * means[None]
        return -(nu + 1) / 2 * log1p(weight[None] / nu * moved**2).sum(axis=(1, 2))

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Every other σ_m,k by slice sampling, with m_p,k / σ_m,k and β held fixed.

        A few seasons say little of a place's mean, so the means are mostly prior noise, and would
        pin their own scale.
        """
        position, factors = state.position, problem.sizes()["factor"]
        transition, errors, means = self._innovations(position, problem)
        weight = problem.data.active[None, :, None] * transition.precision
        weight *= state.tail_weights[Autoregression.name]
        slope, curvature = ((weight * means * x).sum(axis=(0, 1)) for x in (errors, means))
        log_precisions = self.log_precisions(position)
        delta = jnp.exp(log_precisions - previous(log_precisions))
        shapes = shapes_by_factor(position[self.shapes], factors)

        def log_density(log_ratio: Array) -> Array:
            """A larger σ_k lowers δ_k, and raises the next."""
            ratio = jnp.exp(log_ratio)
            prior = 2 * log_ratio * (following(shapes) - shapes)
            prior -= delta / ratio**2 + following(delta) * ratio**2
            return prior + (ratio - 1) * (slope - (ratio - 1) * curvature / 2)

        log_ratio, found = slice_step(noise, log_density, jnp.zeros_like(delta), _LOG_SCALE_WIDTH)
        chosen = (np.arange(factors) % 2 == 0) == (noise.uniform() < 0.5)
        ratio = jnp.exp(jnp.where(chosen, log_ratio, 0))
        changes = {self.name: position[self.name] * ratio[None]}
        return state.moved(changes | self.rescaled(position, problem, ratio)), {"slice": found}

    def _innovations(self, position: Position, problem: Problem) -> tuple[Transition, Array, Array]:
        """Those of the AR errors, and those that the place means would make as errors."""
        own = problem.one(Autoregression)
        transition, errors = own.transition(position, problem.data), own.errors(position, problem)
        means = jnp.broadcast_to(self.share(position, problem.data), errors.shape)
        return transition, transition.innovations(errors), transition.innovations(means)
