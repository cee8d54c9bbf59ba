"""A parameter's declaration, and several parameters as one unconstrained vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfts.model.parameters.priors import Prior
from jaxfts.model.parameters.supports import Real

# Parameters by name. A position is one chain's, in JAX; draws have leading axes, in NumPy.
Position = dict[str, Array]
Draws = dict[str, np.ndarray]


class Parameter(NamedTuple):
    """A named array of a chain's position.

    Attributes:
        dims: "place", "season", "point", "cell", "factor" (which goes last), or a component's own.
            Within the sampler there is always an axis of places, and a place's cells lie along one
            axis, season after season, since XLA vectorises only the last axis.
        rotates: whether it turns, and changes sign, with the basis.
        latent: whether it is part of a chain's position but not of a fit's draws.
        unit: it is divided by this for the user, whose units the sampler never sees.
        prior: its prior, if that depends on no other parameter.
    """

    name: str
    dims: tuple[str, ...] = ()
    support: Real = Real()
    rotates: bool = False
    latent: bool = False
    unit: Any = None
    prior: Any = None

    @classmethod
    def with_prior(cls, name: str, prior: Prior, dims: tuple[str, ...] = ()) -> "Parameter":
        return cls(name, dims, prior.support, prior=prior)

    @property
    def is_by_season(self) -> bool:
        return "season" in self.dims or "cell" in self.dims


class Unconstrained:
    """Parameters that have priors of their own, as one vector that may take any value."""

    def __init__(self, parameters: Sequence[Parameter], position: Position) -> None:
        self._parameters = parameters
        free = [each.support.unconstrain(position[each.name]) for each in parameters]
        self.start, self._unravel = ravel_pytree(free)

    def _pairs(self, free: Array) -> list[tuple[Parameter, Array]]:
        return list(zip(self._parameters, self._unravel(free), strict=True))

    def named(self, free: Array) -> Position:
        return {each.name: each.support.constrain(x)[0] for each, x in self._pairs(free)}

    def log_jacobian(self, free: Array) -> Any:
        return sum(each.support.constrain(x)[1].sum() for each, x in self._pairs(free))

    def log_prior(self, free: Array) -> Any:
        """The vector's density, with that Jacobian in it."""
        return sum(each.prior.log_density_of_free(x).sum() for each, x in self._pairs(free))
