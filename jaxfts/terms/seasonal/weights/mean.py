"""Each factor's mean, μ_k ~ N(0, σ_μ,k²), with scales that shrink from factor to factor."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.weights.shrinkage import SeasonalMean


class Mean(SeasonalMean):
    name, scales, shapes = "mu", "sigma_mu", "a_mu"
    is_shared, reports_scales = True, False

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("mu", ("factor",), rotates=True), *super().parameters()]

    def design(self, data: Data) -> Float[Array, "P n 1"]:
        return jnp.ones((data.places, data.seasons, 1), data.counts.dtype)

    def share(self, position: Position, data: Data) -> Float[Array, "1 1 K"]:
        return position["mu"][None, None]

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return draws["mu"][..., None, :]

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        beta = position["beta"]
        return {"mu": beta.mean(axis=(0, 1))} | self.start_process((beta**2).mean(axis=(0, 1)))
