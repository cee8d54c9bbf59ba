"""Regression effects on β, under the nested horseshoe.

    α_jk ~ N(0, σ_jk²),    σ_jk ~ half-Cauchy(0, λ_j),    λ_j ~ half-Cauchy(0, λ_0)

λ_0 is shared by all the effects, and belongs to ``components/horseshoe.py``.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.parameters import Draws, Parameter, Position, Positive
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.terms import LinearTerm
from jaxfts.random.half_cauchy import log_half_cauchy
from jaxfts.random.noise import Noise

GLOBAL_SCALE = "lambda_global"


def log_scale_prior(value: Array, scale: Array) -> Array:
    """Σ log half-Cauchy(value; 0, scale)."""
    return (log_half_cauchy(jnp.log(value), scale) - jnp.log(value)).sum()


class Effects(LinearTerm):
    """Attributes:
    predictors: standardised, (places, seasons, p).
    units: what each predictor was divided by, (p,).
    """

    dim: ClassVar[str]
    predictors: Any
    units: Any

    @property
    def row_scale(self) -> str:
        """The name of λ_j."""
        return f"lambda_{self.name}"

    @property
    def local_scale(self) -> str:
        """The name of σ_jk."""
        return f"sigma_{self.name}"

    def sizes(self) -> dict[str, int]:
        return {self.dim: len(self.units)}

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter(self.name, (self.dim, "factor"), rotates=True, unit=self.units[:, None]),
            Parameter(self.row_scale, (self.dim,), Positive(), latent=True),
            Parameter(self.local_scale, (self.dim, "factor"), Positive(), latent=True),
        ]

    def design(self, data: Data) -> Float[Array, "P n p"]:
        return self.predictors

    def precision(self, position: Position) -> Float[Array, "p K"]:
        return position[self.local_scale] ** -2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        rows = position[self.row_scale]
        density = log_scale_prior(rows, position[GLOBAL_SCALE])
        density += log_scale_prior(position[self.local_scale], rows[:, None])
        return density + super().log_prior(position, problem)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        shape = count, len(self.units), problem.sizes()["factor"]
        rows = drawn[GLOBAL_SCALE][:, None] * np.abs(rng.standard_cauchy(shape[:2]))
        local = rows[..., None] * np.abs(rng.standard_cauchy(shape))
        return {self.name: rng.normal(0, local), self.row_scale: rows, self.local_scale: local}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        ones = jnp.ones((len(self.units), problem.sizes()["factor"]), noise.dtype)
        return {self.name: 0 * ones, self.row_scale: ones[:, 0], self.local_scale: ones}
