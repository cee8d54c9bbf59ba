"""A volatility: for each place, a stationary Gaussian AR(1) series over the seasons.

Its exponential multiplies a scale. The trend has one, and so may the noise ε.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.transition import Autoregressive, Transition
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.problem import Component, Problem, Site


class Volatility(Component):
    name: ClassVar[str]

    def law(self, named: dict[str, Any]) -> tuple[Any, Any]:
        """Its persistence and its standard deviation, given a position or draws."""
        raise NotImplementedError

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("place", "season"))]

    def transition(self, position: Position, data: Data) -> Transition:
        phi, spread = self.law(position)
        return Transition.stationary([phi], spread**2 * (1 - phi**2), data.active[None])

    def log_priors(self, position: Position, data: Data) -> Float[Array, " P"]:
        """Of each place's series."""
        transition = self.transition(position, data)
        squares = transition.innovations(position[self.name]) ** 2
        seasons = jnp.log(transition.variance) + squares / transition.variance
        return -(data.active[None] * seasons).sum(axis=1) / 2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return super().log_prior(position, problem) + self.log_priors(position, problem.data).sum()

    def prior_slope(self, values: Array, position: Position, data: Data) -> Float[Array, "P n"]:
        """The gradient of the series' log prior."""
        transition = self.transition(position, data)
        weighted = transition.precision * transition.innovations(values)
        return transition.onward(weighted) - weighted

    def sample_seasons(self, site: Site, position: Position, problem: Problem) -> None:
        data = problem.data
        mean = jnp.zeros((data.places, data.seasons), data.counts.dtype)
        site(self.name, Autoregressive(self.transition(position, data), mean))

    def advance(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        present: dict[str, Any],
        problem: Problem,
    ) -> dict[str, Any]:
        """A season's values, (..., places)."""
        if not season.is_new:
            return {self.name: draws[self.name][..., season.index]}
        shape, (phi, spread) = (
            draws["sigma_eps"].shape,
            (np.expand_dims(x, -1) for x in self.law(draws)),
        )
        drawn = np.zeros(shape) if rng is None else spread * rng.standard_normal(shape)
        if self.name in present:
            drawn = phi * present[self.name] + np.sqrt(1 - phi**2) * drawn
        return {self.name: drawn}
