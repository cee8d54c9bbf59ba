"""The sets in which parameters lie, each with a map onto it from the real line."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FLOAT32_ROUNDING = 1e-6


class Real:
    """The real line, and the base of every other support."""

    low: Any = -np.inf
    high: Any = np.inf

    def contains(self, value: Any) -> Any:
        return abs(value) < np.inf

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The value, and the log of the map's derivative."""
        return free, jnp.zeros_like(free)

    def unconstrain(self, value: Array) -> Array:
        return value

    def __str__(self) -> str:
        return "finite"


class Positive(Real):
    low = 0.0

    def contains(self, value: Any) -> Any:
        return (value > 0) & (value < np.inf)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        return jnp.exp(free), free

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value)

    def __str__(self) -> str:
        return "positive"


class Interval(Real):
    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def contains(self, value: Any) -> Any:
        return (value > self.low) & (value < self.high)

    def constrain(self, free: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        slope = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return self.low + width * jax.nn.sigmoid(free), slope.astype(free.dtype)

    def unconstrain(self, value: Array) -> Array:
        return jnp.log((value - self.low) / (self.high - value))

    def __str__(self) -> str:
        return f"between {self.low:g} and {self.high:g}"


class Fixed(Real):
    """One value. Such a parameter starts there, is drawn there, and has no move and no chart."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def contains(self, value: Any) -> Any:
        return abs(value - self.value) <= _FLOAT32_ROUNDING * abs(self.value)

    def __str__(self) -> str:
        return f"{self.value:g}, at which the model fixes it"
