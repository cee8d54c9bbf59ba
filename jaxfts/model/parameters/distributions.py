"""NumPyro distributions from plain functions. Import this on first use, as it imports NumPyro."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints, transforms

Shape = tuple[int, ...]


class Stated(Distribution):
    """The distribution of one array, from a sampler and a log density.

    If it is ``pointwise`` that density gives a value for each element, and otherwise their sum.
    """

    pytree_aux_fields = ("_draw", "_log_density", "_support")

    def __init__(
        self,
        shape: Shape,
        draw: Callable[[Array], Array],
        log_density: Callable[[Array], Array],
        support: Any = constraints.real,
        *,
        pointwise: bool = False,
    ) -> None:
        event = () if pointwise else shape
        if extra := len(event) - support.event_dim:
            support = constraints.independent(support, extra)
        self._draw, self._log_density, self._support = draw, log_density, support
        super().__init__(shape if pointwise else (), event, validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        keys = jax.random.split(key, sample_shape) if sample_shape else key
        return _mapped(self._draw, len(sample_shape))(keys)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.shape()))
        return _mapped(self._log_density, value.ndim - len(self.shape()))(value)


def _mapped(function: Callable[[Array], Array], axes: int) -> Callable[[Array], Array]:
    return _mapped(jax.vmap(function), axes - 1) if axes else function


class Image(constraints.Constraint):
    """A support with no one-to-one map from the real numbers, as the image of a many-to-one map.

    ``log_weight`` takes the Jacobian's place: it is what the free values' density has beyond that
    of their image.
    """

    def __init__(
        self,
        forward: Callable[[Array], Array],
        inverse: Callable[[Array], Array],
        log_weight: Callable[[Array, Array], Array],
        event_dim: int = 0,
    ) -> None:
        self.forward, self.inverse, self.log_weight = forward, inverse, log_weight
        self._axes = event_dim

    @property
    def event_dim(self) -> int:
        return self._axes

    def __call__(self, value: Array) -> Array:
        return jnp.isfinite(value).all(axis=tuple(range(-self._axes, 0)))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), vars(self))


class _Onto(transforms.Transform):
    def __init__(self, image: Image) -> None:
        self._image = image

    @property
    def domain(self) -> Any:
        return constraints.independent(constraints.real, self._image.event_dim)

    @property
    def codomain(self) -> Image:
        return self._image

    def _each(self, function: Callable[[Array], Array], values: Array) -> Array:
        axes = self._image.event_dim
        return _mapped(function, axes and values.ndim - axes)(values)

    def __call__(self, free: Array) -> Array:
        return self._each(self._image.forward, free)

    def _inverse(self, value: Array) -> Array:
        return self._each(self._image.inverse, value)

    def log_abs_det_jacobian(self, free: Array, value: Array, intermediates: Any = None) -> Array:
        return self._image.log_weight(free, value)

    def forward_shape(self, shape: Shape) -> Shape:
        return jax.eval_shape(self.__call__, jnp.zeros(shape)).shape

    def inverse_shape(self, shape: Shape) -> Shape:
        return jax.eval_shape(self._inverse, jnp.zeros(shape)).shape

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), vars(self))


biject_to.register(Image, _Onto)
