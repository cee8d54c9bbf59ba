"""The shipped priors. Each has a density for the sweep, draws in NumPy, and its NumPyro form.

NumPyro takes a second to import, and its samplers seconds to compile, so a fit uses neither.
"""

from importlib import import_module
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from jaxfts.model.parameters.supports import Fixed, Interval, Positive, Real
from jaxfts.numerics.record import Record
from jaxfts.numerics.special import log1p

Shape = tuple[int, ...]


def numpyro() -> Any:
    """Its distributions."""
    return import_module("numpyro.distributions")


class Prior(Record):
    """The distribution of a parameter. Most are of one number, and act on each element."""

    @property
    def support(self) -> Real:
        return Real()

    def log_density(self, value: Array) -> Array:
        """Up to a constant."""
        raise NotImplementedError

    def log_density_of_log(self, log_value: Array) -> Array:
        return self.log_density(jnp.exp(log_value)) + log_value

    def log_density_of_free(self, free: Array) -> Array:
        """That of the unconstrained value, which the support maps onto the parameter."""
        value, log_jacobian = self.support.constrain(free)
        return self.log_density(value).sum() + log_jacobian.sum()

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """The shape leads with an axis of draws, as any array among the fields may."""
        raise NotImplementedError

    def distribution(self) -> Any:
        """As NumPyro has it."""
        raise NotImplementedError

    def start(self, usual: Array, uniform: Any) -> Array:
        """Where a chain starts, given where it usually does and a source of uniform variates."""
        return usual

    def code(self) -> Any:
        """The user's code that it runs, if any."""
        return None


class Constant(Prior):
    """All the mass is at one value."""

    value: Any

    @property
    def support(self) -> Real:
        return Fixed(self.value)

    def log_density(self, value: Array) -> Array:
        return jnp.zeros_like(value)

    log_density_of_log = log_density  # type: ignore[assignment]

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.full(shape, self.value, float)

    def start(self, usual: Array, uniform: Any) -> Array:
        return jnp.full_like(usual, self.value)


class Normal(Prior):
    mean: Any
    scale: Any

    def log_density(self, value: Array) -> Array:
        return -(((value - self.mean) / self.scale) ** 2) / 2

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.normal(self.mean, self.scale, shape)

    def distribution(self) -> Any:
        return numpyro().Normal(self.mean, self.scale)


class Cauchy(Prior):
    scale: Any

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.scale * rng.standard_cauchy(shape)

    def distribution(self) -> Any:
        return numpyro().Cauchy(0.0, self.scale)


class HalfNormal(Prior):
    scale: Any

    @property
    def support(self) -> Real:
        return Positive()

    def log_density(self, value: Array) -> Array:
        return -((value / self.scale) ** 2) / 2

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.abs(rng.normal(0, self.scale, shape))

    def distribution(self) -> Any:
        return numpyro().HalfNormal(self.scale)


class HalfCauchy(Prior):
    """It is cut at the maximum, if there is one. Only a cut changes its density's constant."""

    scale: Any
    maximum: Any = None

    @property
    def support(self) -> Real:
        return Positive() if self.maximum is None else Interval(0, self.maximum)

    def log_density(self, value: Array) -> Array:
        return self.log_density_of_log(jnp.log(value)) - jnp.log(value)

    def log_density_of_log(self, log_value: Array) -> Array:
        ratio = log_value - jnp.log(self.scale)
        density = ratio - jnp.logaddexp(0, 2 * ratio)
        if self.maximum is None:
            return density
        return jnp.where(log_value < jnp.log(self.maximum), density, -jnp.inf)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        end = np.pi / 2 if self.maximum is None else np.arctan(self.maximum / self.scale)
        return self.scale * np.tan(rng.uniform(0, end, shape))

    def distribution(self) -> Any:
        if self.maximum is None:
            return numpyro().HalfCauchy(self.scale)
        return numpyro().TruncatedCauchy(0.0, self.scale, low=0.0, high=self.maximum)


class Gamma(Prior):
    shape: Any
    rate: Any

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.gamma(self.shape, 1 / self.rate, shape)

    def distribution(self) -> Any:
        return numpyro().Gamma(self.shape, self.rate)


class Uniform(Prior):
    low: Any
    high: Any

    @property
    def support(self) -> Real:
        return Interval(self.low, self.high)

    def log_density(self, value: Array) -> Array:
        return jnp.where(self.support.contains(value), jnp.zeros_like(value), -jnp.inf)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.uniform(self.low, self.high, shape)

    def distribution(self) -> Any:
        return numpyro().Uniform(self.low, self.high)


class Beta(Prior):
    """It is stretched to run from ``low`` to one."""

    a: Any
    b: Any
    low: float = eqx.field(default=0.0, static=True)

    @property
    def support(self) -> Real:
        return Interval(self.low, 1.0)

    def log_density(self, value: Array) -> Array:
        above = log1p(value) if self.low == -1 else jnp.log(value - self.low)
        return (self.a - 1) * above + (self.b - 1) * log1p(-value)

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.low + (1 - self.low) * rng.beta(self.a, self.b, shape)

    def distribution(self) -> Any:
        return _stretched(numpyro().Beta(self.a, self.b), [], self.low, 1.0)


class LogNormal(Prior):
    centre: Any
    spread: Any = 1.0

    @property
    def support(self) -> Real:
        return Positive()

    def log_density(self, value: Array) -> Array:
        return self.log_density_of_log(jnp.log(value)) - jnp.log(value)

    def log_density_of_log(self, log_value: Array) -> Array:
        return -(((log_value - self.centre) / self.spread) ** 2) / 2

    log_density_of_free = log_density_of_log  # type: ignore[assignment]

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.lognormal(self.centre, self.spread, shape)

    def distribution(self) -> Any:
        return numpyro().LogNormal(self.centre, self.spread)


class LogitNormal(Prior):
    """The logit of its share of the way from ``low`` to ``high`` is N(centre, 1)."""

    centre: Any
    low: Any
    high: Any

    @property
    def support(self) -> Real:
        return Interval(self.low, self.high)

    def log_density(self, value: Array) -> Array:
        free = self.support.unconstrain(value)
        return self.log_density_of_free(free) - self.support.constrain(free)[1]

    def log_density_of_free(self, free: Array) -> Array:
        return -((free - self.centre) ** 2) / 2

    def draw(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.low + (self.high - self.low) * expit(rng.normal(self.centre, 1, shape))

    def distribution(self) -> Any:
        squash = numpyro().transforms.SigmoidTransform()
        return _stretched(numpyro().Normal(self.centre, 1.0), [squash], self.low, self.high)


def _stretched(base: Any, to_unit: list[Any], low: Any, high: Any) -> Any:
    dist = numpyro()
    stretch = dist.transforms.AffineTransform(low, high - low, dist.constraints.unit_interval)
    return dist.TransformedDistribution(base, [*to_unit, stretch])
