"""A level and one wave that are the same in every season: for all places, and each place's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.blocks.gaussian import CellRegression, tiled
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import LogNormal, Normal, Prior
from jaxfts.model.problem import Component, Problem, Site
from jaxfts.model.state import Info, State
from jaxfts.numerics.harmonics import harmonics
from jaxfts.random.noise import Noise
from jaxfts.terms.shipped import ShippedTerm

_SHAPES = "level", "cosine", "sine"
# Of the shared coefficients. The level's is about the centre that the offset takes from the data.
# The wave's is small: a free one would leave the mean season no reason to turn sharply.
_SCALES = 2.0, 0.2, 0.2
_USUAL_SPREAD = 0.2  # the prior median of the scale of the places' own


@dataclass(frozen=True, eq=False, repr=False)
class Harmonics(ShippedTerm):
    """A level, and a small cosine and sine to go with a mean season: "harmonics" in the posterior.

    Several places differ from them by "place_harmonics", whose scales are learned.
    """

    def _components(self, inputs: Inputs) -> list[Component]:
        shapes = harmonics(inputs.curves.points, len(_SHAPES))
        if inputs.places == 1:
            return [SharedHarmonics(shapes)]
        prior = inputs.prior(PlaceHarmonics.scale, LogNormal(np.log(_USUAL_SPREAD)))
        return [SharedHarmonics(shapes), PlaceHarmonics(shapes, prior)]


class HarmonicRegression(CellRegression):
    """What the two have in common."""

    width = len(_SHAPES)
    shapes: Any  # (points, 3)

    def scales(self, named: dict[str, Any]) -> Any:
        """Of the coefficients' normal prior."""
        raise NotImplementedError

    def sizes(self) -> dict[str, int]:
        return {"harmonic": self.width}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {"harmonic": list(_SHAPES)}

    def parameters(self) -> Sequence[Parameter]:
        dims = ("harmonic",) if self.is_shared else ("place", "harmonic")
        return [Parameter(self.name, dims), *self.hyperparameters()]

    def columns(self, position: Position, data: Data) -> Float[Array, "cells 3 1"]:
        return tiled(self.shapes, data)

    def precisions(self, state: State) -> Float[Array, "S 3"]:
        ones = jnp.ones_like(state.position[self.name].reshape(-1, self.width))
        return ones / self.scales(state.position) ** 2

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "S cells"]:
        columns = tiled(self.shapes, data)[..., 0].T
        return reduce(add, (values[:, k, None] * x[None] for k, x in enumerate(columns)))

    def level(self, position: Position, problem: Problem) -> Float[Array, "1 3"]:
        return jnp.eye(1, self.width, dtype=position[self.name].dtype)

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        values = draws[self.name][..., None, :] if self.is_shared else draws[self.name]
        return values @ self.shapes[season.exists].T

    def log_prior(self, position: Position, problem: Problem) -> Array:
        scales, values = self.scales(position), self.current(position, problem)
        density = -((values / scales) ** 2 / 2 + jnp.log(scales)).sum()
        return density + super().log_prior(position, problem)

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        super().sample(site, drawn, problem)
        scales = self.scales(drawn)
        site(self.name, Normal(0.0, scales[0] if self.is_shared else scales))


class SharedHarmonics(HarmonicRegression):
    name, is_shared = "harmonics", True

    def scales(self, named: dict[str, Any]) -> Any:
        return np.array([_SCALES], self.shapes.dtype)

    def substitutes(self, change: Array, position: Position, problem: Problem) -> list[Position]:
        mean = change.mean(axis=0).sum() / problem.data.active_cells.sum()
        return [{self.name: mean * self.level(position, problem)[0]}]


class PlaceHarmonics(HarmonicRegression):
    name, is_shared, scale = "place_harmonics", False, "sigma_harmonics"
    prior: Prior  # of each scale

    def hyperparameters(self) -> Sequence[Parameter]:
        return [Parameter.with_prior(self.scale, self.prior, ("harmonic",))]

    def scales(self, named: dict[str, Any]) -> Any:
        return named[self.scale][..., None, :]

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """The shared coefficients given their sums with these, which are all that the data see."""
        sums = state.position[self.name] + state.position[SharedHarmonics.name][None]
        own = self.precisions(state)
        precision = own.sum(axis=0) + problem.one(SharedHarmonics).precisions(state)[0]
        shared = (own * sums).sum(axis=0) / precision + noise.normal((self.width,)) / precision**0.5
        return state.moved({SharedHarmonics.name: shared, self.name: sums - shared[None]}), {}
