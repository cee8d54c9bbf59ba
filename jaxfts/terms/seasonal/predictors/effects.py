"""Regression effects on β, under the nested horseshoe.

    α_jk ~ N(0, σ_jk²),    σ_jk ~ half-Cauchy(0, λ_j),    λ_j ~ half-Cauchy(0, λ_0)

λ_0 is shared by all the effects, and belongs to ``horseshoe.py``.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import HalfCauchy, Normal
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Problem, RoughFit, Site
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.weights.terms import LinearTerm

GLOBAL_SCALE = "lambda_global"


class Effects(LinearTerm):
    """The effects of some predictors.

    Attributes:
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
        density = HalfCauchy(position[GLOBAL_SCALE]).log_density(rows).sum()
        density += HalfCauchy(rows[:, None]).log_density(position[self.local_scale]).sum()
        return density + super().log_prior(position, problem)

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        rows = site(self.row_scale, HalfCauchy(drawn[GLOBAL_SCALE][..., None]))
        site(self.name, Normal(0.0, site(self.local_scale, HalfCauchy(rows[..., None]))))

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        ones = jnp.ones((len(self.units), problem.sizes()["factor"]), noise.dtype)
        return {self.name: 0 * ones, self.row_scale: ones[:, 0], self.local_scale: ones}
