"""Each place's level, in a model with no seasonal term to hold it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.gaussian import CellRegression
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import observed_mean, snap
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Normal
from jaxfts.model.problem import Component, Problem, RoughFit, Site
from jaxfts.model.state import State
from jaxfts.random.noise import Noise
from jaxfts.terms.shipped import ShippedTerm

_SCALE = 2.0  # of its normal prior, about the centre that the offset takes from the data


@dataclass(frozen=True, eq=False, repr=False)
class Level(ShippedTerm):
    """A constant for each place, as "level" in the posterior. A model with no season has one."""

    def _components(self, inputs: Inputs) -> list[Component]:
        return [Levels()]


class Levels(CellRegression):
    name, is_shared, width = "level", False, 1

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("place",))]

    def columns(self, position: Position, data: Data) -> Float[Array, "cells 1 1"]:
        return jnp.ones_like(data.counts[0])[:, None, None]

    def precisions(self, state: State) -> Float[Array, "P 1"]:
        return jnp.full_like(state.position[self.name][:, None], _SCALE**-2)

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "P cells"]:
        return values * np.ones((1, data.counts.shape[1]), values.dtype)

    def level(self, position: Position, problem: Problem) -> Float[Array, "1 1"]:
        return jnp.ones((1, 1), position[self.name].dtype)

    def substitutes(self, change: Array, position: Position, problem: Problem) -> list[Position]:
        return [{self.name: change.sum(axis=1) / problem.data.active_cells.sum()}]

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        return np.repeat(draws[self.name][..., None], season.exists.sum(), axis=-1)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return Normal(0.0, _SCALE).log_density(position[self.name]).sum()

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(self.name, Normal(0.0, _SCALE))

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        return {self.name: snap(observed_mean(curves, (1, 2)).ravel())}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {
            self.name: rough.guesses[self.name]
            + super().start(noise, rough, position, problem)[self.name]
        }
