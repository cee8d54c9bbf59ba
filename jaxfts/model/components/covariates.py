"""The effects δ of predictors that vary within a season. Each is N(0, scale²) for one standard
deviation of its covariate, and is the same in every place.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws, Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.scaling import snap
from jaxfts.model.terms import CellTerm
from jaxfts.random.noise import Noise


class Covariates(CellTerm):
    """δ moves in ``gibbs/covariates.py``. A gap with no covariate takes the covariate's mean.

    Attributes:
        design: standardised, (q, places, cells).
        centre, units: each covariate's mean and standard deviation where there are counts.
    """

    in_curve = True
    name = "delta"
    design: Any
    centre: Any
    units: Any
    scale: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if (given := inputs.curves.covariates) is None:
            return None
        rows = given[np.isfinite(inputs.curves.values)]
        centre, units = rows.mean(axis=0), rows.std(axis=0)
        standard = np.moveaxis(snap((given - centre) / units), -1, 0)
        design = np.stack([inputs.cells(each) for each in standard])
        return cls(design, centre, units, inputs.priors.covariate_scale)

    def sizes(self) -> dict[str, int]:
        return {"covariate": len(self.units)}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {"covariate": list(curves.covariate_names)}

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("covariate",), unit=self.units)]

    def share(self, position: Position, data: Data) -> Float[Array, "P cells"]:
        return (position[self.name][:, None, None] * self.design).sum(axis=0)

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        centred = np.nan_to_num(season.covariates[:, season.exists] - self.centre)
        return np.tensordot(draws[self.name], centred, (-1, -1))

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return -((position[self.name] / self.scale) ** 2).sum() / 2

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return {self.name: rng.normal(0, self.scale, (count, len(self.units)))}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {self.name: jnp.zeros_like(self.units)}
