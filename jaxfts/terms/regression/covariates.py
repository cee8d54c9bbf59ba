"""The effects δ of predictors that vary within a season. Each is N(0, scale²) for one standard
deviation of its covariate, and is the same in every place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.blocks.gaussian import CellRegression
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import snap
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Normal
from jaxfts.model.problem import Component, Problem, RoughFit, Site
from jaxfts.model.state import State
from jaxfts.random.noise import Noise
from jaxfts.terms.shipped import ShippedTerm


@dataclass(frozen=True, eq=False, repr=False)
class Covariates(ShippedTerm):
    """The effects of the data's covariates, as "delta" in the posterior."""

    _needs = "covariates"

    def _applies(self, data: Curves) -> bool:
        return data.covariates is not None

    def _components(self, inputs: Inputs) -> list[Component]:
        given = inputs.curves.covariates
        assert given is not None
        rows = given[np.isfinite(inputs.curves.values)]
        centre, units = rows.mean(axis=0), rows.std(axis=0)
        standard = np.moveaxis(snap((given - centre) / units), -1, 0)
        design = np.stack([inputs.cells(each) for each in standard])
        return [CovariateEffects(design, centre, units, inputs.priors.covariate_scale)]


class CovariateEffects(CellRegression):
    """The regression. A gap with no covariate takes the covariate's mean.

    Attributes:
        design: standardised, (q, places, cells).
        centre, units: each covariate's mean and standard deviation where there are counts.
    """

    name, is_shared = "delta", True
    design: Any
    centre: Any
    units: Any
    scale: Any

    @property
    def width(self) -> int:
        return len(self.units)

    def sizes(self) -> dict[str, int]:
        return {"covariate": self.width}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {"covariate": list(curves.covariate_names)}

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("covariate",), unit=self.units)]

    def is_stacked(self, data: Data) -> bool:
        """Not even with one place, since a few directions cost far less than a filter."""
        return False

    def precisions(self, state: State) -> Float[Array, "1 q"]:
        return jnp.full_like(state.position[self.name][None], self.scale**-2)

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "P cells"]:
        return (values.T[..., None] * self.design).sum(axis=0)

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        centred = np.nan_to_num(season.covariates[:, season.exists] - self.centre)
        return np.tensordot(draws[self.name], centred, (-1, -1))

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return Normal(0.0, self.scale).log_density(position[self.name]).sum()

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(self.name, Normal(0.0, self.scale))

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {self.name: jnp.zeros_like(self.units)}
