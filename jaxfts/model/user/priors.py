"""The parameters of a user's term or family, from its NumPyro priors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.interface import Part
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.parameters.supports import Real

_CENTRE_DRAWS = 15  # whose median is near enough to the prior's for a start


@contextmanager
def naming(part: Part, what: str) -> Iterator[None]:
    """Say whose code an error arose in. That code sees float64 and NumPy's broadcasting."""
    try:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            yield
    except Exception as error:
        said = str(error).partition("\n")[0]
        raise ValueError(f"{type(part).__name__}.{what} cannot be used: {said}") from error


def checked_priors(part: Part) -> dict[str, Any]:
    from numpyro.distributions import Distribution, biject_to  # slow to import

    by_place = getattr(part, "by_place", ())
    with naming(part, "priors"):
        if not isinstance(priors := part.priors(), Mapping):
            raise TypeError(f"it gives a {type(priors).__name__}; return a dict of distributions.")
        for name, prior in priors.items():
            if not (isinstance(name, str) and name.isidentifier()):
                raise ValueError(f"{name!r} is no name; use letters, digits and underscores.")
            if not isinstance(prior, Distribution):
                raise TypeError(f"{name!r} has {prior!r}; give it a NumPyro distribution.")
            if prior.support.is_discrete:
                raise TypeError(
                    f"{name!r} has a discrete prior, which gradients cannot move; give it a "
                    "continuous one, or sum over its values."
                )
            biject_to(prior.support)
        for name in by_place:
            if name not in priors or priors[name].shape():
                raise ValueError(f"by_place names {name!r}, which needs a scalar prior.")
    return dict(priors)


@dataclass(frozen=True)
class Support(Real):
    """That of one of a part's priors. NumPyro's map onto it may change the shape."""

    part: Part
    name: str

    def _map(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.part.priors()[self.name].support)

    def contains(self, value: Any) -> Any:
        return jnp.broadcast_to(jnp.all(self._map().codomain(value)), jnp.shape(value))

    def constrain(self, free: Array) -> tuple[Array, Array]:
        value = (transform := self._map())(free)
        log_jacobian = transform.log_abs_det_jacobian(free, value)
        return value.astype(free.dtype), jnp.asarray(log_jacobian, free.dtype)

    def unconstrain(self, value: Array) -> Array:
        return jnp.asarray(self._map().inv(value), value.dtype)

    def __str__(self) -> str:
        return f"in {self.part.priors()[self.name].support}"


def log_density(part: Part, name: str, value: Array) -> Array:
    prior = part.priors()[name]
    with jax.numpy_rank_promotion("allow"):
        return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf).astype(value.dtype)


def draw(part: Part, name: str, seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """The shape ends with the prior's own."""
    with naming(part, "priors"):
        prior = part.priors()[name]
        try:
            values = prior.sample(jax.random.key(seed), shape[: len(shape) - len(prior.shape())])
        except NotImplementedError:
            raise TypeError(f"{name!r} cannot be drawn; give it a proper prior.") from None
        return np.asarray(values, float)


def centre(part: Part, shapes: Mapping[str, tuple[int, ...]]) -> Draws:
    """Near each prior's median, where chains start."""
    found = {}
    for name, shape in shapes.items():
        values, support = draw(part, name, 0, (_CENTRE_DRAWS, *shape)), Support(part, name)
        with naming(part, "priors"):
            free = np.median(support.unconstrain(jnp.asarray(values)), axis=0)
            found[name] = np.asarray(value := support.constrain(jnp.asarray(free))[0])
            if not np.isfinite(log_density(part, name, value)).all():
                raise ValueError("their density is not finite at their medians; check them.")
    return found
