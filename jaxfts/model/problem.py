"""A model is a list of components, and a ``Problem`` is that list with its data.

The log density, prior draws, forecasts, labels, starts and the saved position are each a sum or a
loop over the list. The list is resolved while tracing, so it costs a sweep nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.charts import Offer
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.parameters.supports import Fixed
from jaxfts.model.state import Info, State, StepSize
from jaxfts.numerics.record import Record
from jaxfts.random.noise import Noise

Kind = TypeVar("Kind")
# Given a parameter's name and its prior, it enters a value in a position and returns it.
Site = Callable[[str, Prior], Any]
_START_SPREAD = 0.1


class RoughFit(NamedTuple):
    """A fit to the counts on θ's scale, about which chains start."""

    guesses: Position  # of θ, and of any terms that can be read from the data
    shuffle: Float[Array, ""]  # one to start each chain in its own order of the factors


class Component(Record):
    """One part of the model. Its fields are its constants, and are traced.

    It states its parameters and their prior. What it declares beyond that, by a base class from
    ``blocks/``, gets it the sampler's shared moves. Any moves of its own are the methods that take
    ``noise``.
    """

    reads_counts: ClassVar[bool] = False  # whether its prior depends on earlier seasons' counts
    # Whether it is listed after every other term: it fits what they leave, and its moves end a
    # sweep.
    goes_last: ClassVar[bool] = False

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

    def codes(self) -> list[Any]:
        """The user's code that it runs."""
        return [x.prior.code() for x in self.parameters() if x.prior and x.prior.code()]

    # Its prior: as a density, and run forwards.

    def log_prior(self, position: Position, problem: "Problem") -> Array | float:
        """The log density of its parameters given the others, up to a constant."""
        own = (each for each in self.parameters() if each.prior)
        return sum(each.prior.log_density(position[each.name]).sum() for each in own)

    def sample(self, site: Site, drawn: dict[str, Any], problem: "Problem") -> None:
        """State the prior of each parameter that belongs to no season, given those ``drawn``.

        They are one position, or have a leading axis of draws.
        """
        for each in self.parameters():
            if each.prior:
                site(each.name, each.prior)

    def sample_seasons(self, site: Site, position: Position, problem: "Problem") -> None:
        """The same for its other parameters, in all the data's seasons at once."""

    def advance(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        present: dict[str, Any],
        problem: "Problem",
    ) -> dict[str, Any]:
        """Its values in a season, as sampled, or drawn if that is new: see ``Path.present``."""
        return {}

    # Where chains start.

    def guess(self, curves: np.ndarray, problem: "Problem") -> Draws:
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

    # Its own moves, in the order of the fast sweep.

    def step_sizes(self, problem: "Problem") -> list[StepSize]:
        return []

    def jump(self, noise: Noise, state: State, problem: "Problem") -> tuple[State, Info]:
        """Moves between modes, with any weights ξ integrated out."""
        return state, {}

    def update(self, noise: Noise, state: State, problem: "Problem") -> tuple[State, Info]:
        """Its hyperparameters and its weights ξ, given its values."""
        return state, {}

    def update_shapes(self, noise: Noise, state: State, problem: "Problem") -> tuple[State, Info]:
        """Any learned shapes given θ. Only the paper's sweep has this step."""
        return state, {}

    def update_weights(self, noise: Noise, state: State, problem: "Problem") -> tuple[State, Info]:
        """Those shapes' weights given θ."""
        return state, {}

    def move(
        self, noise: Noise, state: State, problem: "Problem", laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Metropolis steps that carry θ along."""
        return state, laplace, {}

    def mix(
        self, noise: Noise, state: State, problem: "Problem", laplace: Laplace
    ) -> tuple[State, Info]:
        """The moves that end the fast sweep. They may leave ``laplace`` and ξ out of date."""
        return state, {}

    # Its coordinates for NUTS. Without them it gets those that its declarations suggest.

    def charts(self, problem: "Problem") -> list[Offer]:
        return []

    def chart_constants(self, centre: Position, weight: Array, data: Data) -> dict[str, Array]:
        """What its charts read, from a rough position and each cell's precision there."""
        return {}

    def summed(self, position: Position, problem: "Problem") -> tuple[Position, Array | float]:
        """Among modes that differ by a relabelling, the best; and the log of their sum over it."""
        return position, 0.0

    def relabelled(self, key: Array, position: Position, problem: "Problem") -> Position:
        """One of those modes, from their conditional."""
        return position


class Problem(Record):
    """The data and the components: all that a posterior depends on."""

    data: Data
    components: tuple[Component, ...]

    def all(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.components if isinstance(each, kind)]

    def one(self, kind: type[Kind]) -> Kind:
        (found,) = self.all(kind)
        return found

    def step_sizes(self) -> list[StepSize]:
        return [each for part in self.components for each in part.step_sizes(self)]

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
