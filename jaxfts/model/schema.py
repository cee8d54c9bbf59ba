"""A position as the user sees it: labelled dimensions, no padding, and places only if there are."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.parameters.parameter import Parameter
from jaxfts.model.problem import Problem


@dataclass(frozen=True)
class Schema:
    """Its methods take NumPy or JAX arrays, with any leading axes.

    Attributes:
        sizes: of the sampler's dimensions, padding included.
        coords: the labels of the user's dimensions.
        tuning: the part of a chain's tuning that is by season, and so grows with the data.
    """

    parameters: dict[str, Parameter]
    sizes: dict[str, int]
    coords: dict[str, Any]
    tuning: dict[str, Parameter]

    @classmethod
    def of(cls, problem: Problem, curves: Curves) -> "Schema":
        flat = curves.points.ndim == 1
        coords = {"point": curves.points if flat else np.arange(len(curves.points))}
        coords["season"] = curves.seasons
        if curves.places is not None:
            coords["place"] = np.array(curves.places)
        for component in problem.components:
            coords |= component.labels(curves)
        steps = (each for each in problem.step_sizes() if "season" in each.dims)
        tuning = {each.name: Parameter(each.name, tuple(map(str, each.dims))) for each in steps}
        tuning["anchor"] = Parameter("anchor", ("place", "cell"))
        return cls(problem.parameters(), problem.sizes(), coords, tuning)

    @property
    def learns_basis(self) -> bool:
        return any(each.rotates for each in self.parameters.values() if each.name == "basis")

    def dims(self, name: str) -> tuple[str, ...]:
        return tuple(dim for dim in self._split(name) if dim in self.coords)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.dims(name))

    @property
    def values_per_draw(self) -> int:
        return sum(math.prod(self.shape(k)) for k, x in self.parameters.items() if not x.latent)

    def for_user(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """From the sampler's shapes to the user's."""
        shown = {}
        for name, value in values.items():
            dims, lead = self._split(name), value.ndim - len(self.parameters[name].dims)
            value = value.reshape((*value.shape[:lead], *(self.sizes[dim] for dim in dims)))
            real = slice(-len(self.coords["season"]), None)
            value = value[..., *(real if dim == "season" else slice(None) for dim in dims)]
            shown[name] = value.reshape((*value.shape[:lead], *self.shape(name)))
        return shown

    def for_sampler(
        self, values: Mapping[str, Any], padding: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """The inverse of ``for_user``. Padding is as ``padding_of`` gave it, or else NaN."""
        own = {}
        for name, value in values.items():
            lead, dims = self._lead(name, value), self._split(name)
            if self._padding and "season" in dims:
                sizes = self.sizes | {"season": self._padding}
                blank = np.full((*lead, *(sizes[dim] for dim in dims)), np.nan, value.dtype)
                sizes["season"] = -1
                value = value.reshape((*lead, *(sizes[dim] for dim in dims)))
                parts = (padding or {}).get(name, blank), value
                value = np.concatenate(parts, axis=len(lead) + dims.index("season"))
            own[name] = value.reshape((*lead, *self.own_shape(name)))
        return own

    def padding_of(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """What ``for_user`` leaves out."""
        found = {}
        for name, value in values.items():
            dims, lead = self._split(name), value.ndim - len(self.parameters[name].dims)
            if self._padding and "season" in dims:
                value = value.reshape((*value.shape[:lead], *(self.sizes[dim] for dim in dims)))
                found[name] = value.take(np.arange(self._padding), lead + dims.index("season"))
        return found

    def unpadded(self) -> "Schema":
        seasons = len(self.coords["season"])
        real = {"season": seasons, "cell": seasons * self.sizes["point"]}
        return replace(self, sizes=self.sizes | real)

    @property
    def _padding(self) -> int:
        return self.sizes["season"] - len(self.coords["season"])

    def with_places(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The user's shapes, but with an axis of places even where the data have none."""
        if "place" in self.coords:
            return dict(values)
        return {
            name: value.reshape((*self._lead(name, value), 1, *self.shape(name)))
            if "place" in self.parameters[name].dims
            else value
            for name, value in values.items()
        }

    def own_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.parameters[name].dims)

    def _lead(self, name: str, value: Any) -> tuple[int, ...]:
        return value.shape[: value.ndim - len(self.dims(name))]

    def _split(self, name: str) -> list[str]:
        pairs = (("season", "point") if x == "cell" else (x,) for x in self.parameters[name].dims)
        return [dim for pair in pairs for dim in pair]
