"""With several places, each one's own mean coefficients, m_p,k ~ N(0, σ_m,k²)."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws, Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.shrinkage import ShrunkTerm
from jaxfts.random.noise import Noise


class PlaceMeans(ShrunkTerm):
    name, scales, shapes = "place_mean", "sigma_place", "a_place"

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        return super().of(inputs) if inputs.places > 1 else None

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("place", "factor"), rotates=True), *super().parameters()]

    def design(self, data: Data) -> Float[Array, "P n P"]:
        return jnp.repeat(jnp.eye(data.places, dtype=data.counts.dtype)[:, None], data.seasons, 1)

    def share(self, position: Position, data: Data) -> Float[Array, "P 1 K"]:
        return position[self.name][:, None]

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return draws[self.name]

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        process = self.draw_process(rng, count, problem)
        scales = np.repeat(process[self.scales][:, None], problem.data.places, axis=1)
        return process | {self.name: rng.normal(0, scales)}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        means = position["beta"].mean(axis=1) - position["mu"][None]
        return {self.name: means} | self.start_process((means**2).mean(axis=0))
