"""How a component offers NUTS coordinates in which its parameters' posterior is nearly round."""

from collections.abc import Callable, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from jax import Array

from jaxfts.model.parameters.parameter import Position


class Chart(NamedTuple):
    """A change of variables, from a block of unconstrained coordinates to some parameters.

    Attributes:
        forward: from coordinates to parameters, with what to add to the log density: the log
            Jacobian, and the density of any coordinates that the parameters leave free.
        inverse: coordinates that give these parameters.
    """

    forward: Callable[[Array], tuple[Position, Array]]
    inverse: Callable[[Position], Array]


class Stage(IntEnum):
    """The charts' order. Each may read the parameters of those before it."""

    SCALARS = auto()
    NOISE = auto()
    SHAPES = auto()
    REGRESSIONS = auto()
    WEIGHTS = auto()
    PROCESSES = auto()
    SHARED_WHITE = auto()
    WHITE = auto()
    THETA = auto()


class Offer(NamedTuple):
    """A chart for these parameters. ``make`` takes a position, the problem and a ``Guide``."""

    name: str
    stage: Stage
    parameters: Sequence[str]
    make: Callable[..., Chart] | None  # None for parameters that are constants
