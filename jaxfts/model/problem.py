"""A model is a list of components, and a ``Problem`` is that list with its data.

The log density, prior draws, forecasts, labels, starts and the saved position are each a sum or a
loop over the list. The list is resolved while tracing, so it costs a sweep nothing.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws, Fixed, Parameter, Position
from jaxfts.model.state import Info, State
from jaxfts.numerics.record import Record
from jaxfts.random.noise import Noise

Kind = TypeVar("Kind")
_START_SPREAD = 0.1


class RoughFit(NamedTuple):
    """A low-rank fit to the counts on θ's scale, about which chains start."""

    guesses: Position  # of θ, the basis, and any terms that can be read from the data
    curves: Float[Array, "P n m"]  # the fitted μ_i(τ)
    shuffle: Float[Array, ""]  # one to start each chain in its own order of the factors


class Component(Record):
    """One part of the model. Its fields are its constants, and are traced.

    A subclass gives ``of``, ``parameters``, ``log_prior`` and ``draw_prior``. The rest is optional.
    """

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        """The component for these data and this ``Model``, or None if it plays no part."""
        return cls()

    def parameters(self) -> Sequence[Parameter]:
        return ()

    def names(self) -> list[str]:
        return [each.name for each in self.parameters()]

    def sizes(self) -> dict[str, int]:
        """The lengths of any dimensions of its own."""
        return {}

    def labels(self, curves: Curves) -> dict[str, Any]:
        """The coordinates of those dimensions."""
        return {dim: np.arange(1, size + 1) for dim, size in self.sizes().items()}

    def log_prior(self, position: Position, problem: "Problem") -> Array | float:
        """The log density of its parameters given the others, up to a constant."""
        return 0.0

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: "Problem"
    ) -> Draws:
        """So many draws of its parameters. Those that belong to a season come from ``step``."""
        return {}

    def guess(self, curves: np.ndarray) -> Draws:
        """Starting values from the counts on θ's scale, (places, seasons, points) with NaN."""
        return {}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: "Problem"
    ) -> Position:
        """Where a chain starts, given where the components above this one do."""
        return {
            each.name: each.support.constrain(_START_SPREAD * noise.normal(problem.shape(each)))[0]
            for each in self.parameters()
        }

    def update(self, noise: Noise, state: State, problem: "Problem") -> tuple[State, Info]:
        """Its own Gibbs steps, which both kernels make."""
        return state, {}


class Problem(Record):
    """The data and the components: all that a posterior depends on."""

    data: Data
    components: tuple[Component, ...]

    def all(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.components if isinstance(each, kind)]

    def one(self, kind: type[Kind]) -> Kind:
        (found,) = self.all(kind)
        return found

    def parameters(self) -> dict[str, Parameter]:
        return {each.name: each for part in self.components for each in part.parameters()}

    def fixed(self) -> dict[str, Any]:
        """The value of each parameter that the model holds."""
        supports = ((name, each.support) for name, each in self.parameters().items())
        return {name: support.value for name, support in supports if isinstance(support, Fixed)}

    def sizes(self) -> dict[str, int]:
        data = self.data
        sizes = {"place": data.places, "season": data.seasons, "point": data.points}
        sizes["cell"] = data.seasons * data.points
        return sizes | {dim: n for part in self.components for dim, n in part.sizes().items()}

    def shape(self, parameter: Parameter) -> tuple[int, ...]:
        sizes = self.sizes()
        return tuple(sizes[dim] for dim in parameter.dims)

    def in_users_units(self, values: dict[str, Any]) -> dict[str, Any]:
        units = {name: each.unit for name, each in self.parameters().items()}
        return {k: x if units[k] is None else x / units[k] for k, x in values.items()}

    def in_own_units(self, values: dict[str, Any]) -> dict[str, Any]:
        units = {name: each.unit for name, each in self.parameters().items()}
        return {k: x if units[k] is None else x * units[k] for k, x in values.items()}

    def reported(self, position: dict[str, Any]) -> dict[str, Any]:
        """What a fit keeps of a position."""
        names = [name for name, each in self.parameters().items() if not each.latent]
        return self.in_users_units({name: position[name] for name in names})


def resolve(path: str) -> Any:
    """The class that a line of ``COMPONENTS`` or ``FAMILIES`` names."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)
