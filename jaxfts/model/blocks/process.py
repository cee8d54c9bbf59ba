"""An autoregression from point to point, which runs through the ends of seasons.

Its innovations are normal, or t. Given a weight ξ ~ Gamma(ν/2, ν/2) a t innovation is normal, with
its variance divided by ξ.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.cell_terms import Cells, CellTerm
from jaxfts.model.blocks.gaussian import StateBlock
from jaxfts.model.blocks.transition import Autoregressive, Transition, regressed
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.problem import Problem, Site
from jaxfts.model.state import Info, State
from jaxfts.numerics.kalman import System
from jaxfts.numerics.special import log, log1p
from jaxfts.random.noise import Noise


class Process(StateBlock, CellTerm):
    """A subclass gives its coefficients: ``transition`` to the sampler, ``ahead`` to forecasts."""

    needs_stack = True
    order: ClassVar[int]
    # ν: an odd number, so that ξ is a sum of exponential variates; or None for normal innovations.
    degrees: ClassVar[int | None] = None

    def transition(self, position: Position, data: Data) -> Transition:
        """For each cell, before its weight ξ."""
        raise NotImplementedError

    def ahead(
        self, draws: Draws, season: Season, present: dict[str, Any]
    ) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """Each lag's coefficient and the innovations' scale in a new season, (..., #S, points).

        If ``present`` lacks its values, the season is the first.
        """
        raise NotImplementedError

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, self.dims()), *self.hyperparameters()]

    def share(self, position: Position, data: Data) -> Cells:
        return jnp.atleast_2d(position[self.name])

    def weighted(self, state: State, data: Data) -> Transition:
        return self.transition(state.position, data).weighted(state.tail_weights.get(self.name, 1))

    def system(self, state: State, problem: Problem) -> System:
        return self.weighted(state, problem.data).system()

    def disturbances(self, noise: Noise, shape: tuple[int, ...], data: Data) -> Array:
        cells, size, rows = shape
        return jnp.pad(noise.normal((cells, 1, rows)), ((0, 0), (0, size - 1), (0, 0)))

    def read(self, states: Float[Array, "cells d S"], position: Position, data: Data) -> Cells:
        return states[:, 0].T

    def substitutes(self, change: Cells, position: Position, problem: Problem) -> list[Position]:
        """A shared process takes what the places have in common, and their own take the rest."""
        has_shared = any(each.is_shared for each in problem.all(Process))
        common = change.mean(axis=0) * has_shared
        return [{self.name: common if self.is_shared else change - common[None]}]

    def standardised(self, state: State, problem: Problem) -> list[Array]:
        data = problem.data
        transition = self.weighted(state, data)
        weight = data.active_cells[None] * transition.precision
        return [transition.innovations(self.share(state.position, data)) * jnp.sqrt(weight)]

    def squared_innovations(self, position: Position, data: Data) -> Cells:
        """Over their variance before ξ, and zero in padding."""
        transition = self.transition(position, data)
        squares = transition.innovations(self.share(position, data)) ** 2
        return data.active_cells[None] / transition.variance * squares

    def log_student(self, squares: Array) -> Array:
        if self.degrees is None:
            return -squares / 2
        return -(self.degrees + 1) / 2 * log1p(squares / self.degrees)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data = problem.data
        spread = data.active_cells[None] * log(self.transition(position, data).variance) / 2
        density = (self.log_student(self.squared_innovations(position, data)) - spread).sum()
        return density + super().log_prior(position, problem)

    def sample_seasons(self, site: Site, position: Position, problem: Problem) -> None:
        data = problem.data
        mean = jnp.zeros_like(data.counts[:1] if self.is_shared else data.counts)
        site(self.name, Autoregressive(self.transition(position, data), mean, self.degrees))

    def advance(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        present: dict[str, Any],
        problem: Problem,
    ) -> dict[str, Any]:
        """Its values at all the season's points, (..., S, points)."""
        if not season.is_new:
            return {self.name: self.in_season(draws, season)}
        coefficients, scale = self.ahead(draws, season, present)
        rows = 1 if self.is_shared else len(season.exposure)
        shape = len(season.exists), *draws["sigma_eps"].shape[:-1], rows
        values = np.zeros(shape)
        if rng is not None:
            values = rng.standard_t(self.degrees, shape) if self.degrees else rng.normal(size=shape)
        lags = [present[self.name][..., -1 - x] for x in range(self.order) if self.name in present]
        for point in range(len(values)):
            values[point] *= scale[..., point]
            values[point] += regressed([each[..., point] for each in coefficients], lags)
            lags = [values[point], *lags][: self.order]
        return {self.name: np.moveaxis(values, 0, -1)}

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        values = present[self.name] if season.is_new else self.in_season(draws, season)
        return values[..., season.exists]

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """ξ ~ Gamma((ν + 1)/2, (ν + the squared innovation)/2)."""
        if self.degrees is None:
            return state, {}
        squares = self.squared_innovations(state.position, problem.data)
        uniform = noise.uniform(((self.degrees + 1) // 2, *squares.shape))
        weights = -2 * log(uniform.prod(axis=0)) / (self.degrees + squares)
        return state.weighted({self.name: weights}), {}
