"""An autoregression, over the seasons or from cell to cell.

A stationary one is given by its partial autocorrelations. A value with fewer predecessors than the
order is then regressed on those that it has. Its variance is larger, by 1 / (1 - ρ²) for each
partial autocorrelation ρ that it lacks.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.model.parameters.priors import Prior, numpyro
from jaxfts.numerics.kalman import System
from jaxfts.numerics.linear_algebra import diagonal
from jaxfts.numerics.recursion import following, previous, recursion

Values = Float[Array, "S T *K"]  # time is the second axis


def lag_coefficients(partials: Iterable[Any]) -> list[Any]:
    """Those of lags 1, 2, ..., by the Durbin-Levinson recursion, in NumPy or JAX."""
    found: list[Any] = []
    for partial in partials:
        found = [x - partial * y for x, y in zip(found, found[::-1], strict=True)] + [partial]
    return found


def regressed(coefficients: Sequence[Any], earlier: Sequence[Any]) -> Any:
    """Each lag's coefficient times its value, summed as far as both go. The newest comes first."""
    return sum(map(mul, coefficients, earlier))


def autocorrelation(partials: Sequence[np.ndarray], lag: int) -> np.ndarray:
    found = [np.ones_like(partials[0])]
    for known in range(1, lag + 1):
        found.insert(0, regressed(lag_coefficients(partials[:known]), found))
    return found[0]


def forecast_variance(partials: Sequence[np.ndarray], steps: int) -> np.ndarray:
    """Of a value so many seasons ahead, in units of an innovation's."""
    coefficients, responses = lag_coefficients(partials), [np.ones_like(partials[0])]
    for _ in range(steps):
        responses.insert(0, regressed(coefficients, responses))
    return sum((each**2 for each in responses[1:]), np.zeros_like(partials[0]))


class Transition(NamedTuple):
    """x_t = Σ_l phi_l,t x_{t-l} + an innovation with this variance. Each broadcasts to x."""

    phi: tuple[Values, ...]  # for each lag; zero where it has no predecessor
    variance: Values

    @classmethod
    def stationary(cls, partials: Sequence[Any], variance: Any, active: Values) -> "Transition":
        """From the innovations' variance. Padding follows nothing, and nothing follows it."""
        pairs = [(each, previous(active, 1, lag)) for lag, each in enumerate(partials, 1)]
        phi = lag_coefficients(each * follows for each, follows in pairs)
        share = reduce(mul, (1 - (1 - follows) * each**2 for each, follows in pairs))
        return cls(tuple(phi), variance * (1 / share))

    @property
    def precision(self) -> Values:
        return 1 / self.variance

    def weighted(self, weights: Array | float) -> "Transition":
        """Given each innovation's weight ξ."""
        return self._replace(variance=self.variance / weights)

    def innovations(self, values: Values) -> Values:
        lagged = (phi * previous(values, 1, lag) for lag, phi in enumerate(self.phi, 1))
        return values - reduce(add, lagged)

    def accumulated(self, innovations: Values) -> Values:
        """The inverse of ``innovations``."""
        phi, inputs = jax.tree.map(lambda x: x.swapaxes(0, 1), (self.phi, innovations))
        if len(phi) == 1:
            return recursion(phi[0], inputs).swapaxes(0, 1)

        def step(lags: list[Array], now: tuple[Any, Array]) -> tuple[list[Array], Array]:
            value = regressed(now[0], lags) + now[1]
            return [value, *lags[:-1]], value

        start = [jnp.zeros_like(inputs[0])] * len(phi)
        return lax.scan(step, start, (phi, inputs))[1].swapaxes(0, 1)

    def onward(self, values: Values) -> Values:
        """The transpose of the regression: later values, each times its lag's phi."""
        return reduce(add, (following(phi * values, 1, lag) for lag, phi in enumerate(self.phi, 1)))

    def conditional_precision(self) -> Values:
        """Of each value given all the others."""
        return self.precision + self._shared_successors(0)

    def precision_matrix(self) -> Float[Array, "S K T T"]:
        """For values with one last axis. It has a band on each side for each lag."""
        matrix = diagonal(self.conditional_precision().mT)
        for lag, phi in enumerate(self.phi, 1):
            band = phi * self.precision
            band = band - self._shared_successors(lag) if lag < len(self.phi) else band
            below = following(diagonal(band.mT), 3, lag)
            matrix = matrix - below - below.mT
        return matrix

    def system(self, size: int = 0) -> System:
        """With a state of the last values, at least so many, of which the newest is observed."""
        size = max(size, len(self.phi))
        variance, *phi = (
            x.swapaxes(0, 1) for x in (self.variance, *jnp.broadcast_arrays(*self.phi))
        )
        top = jnp.stack([*phi, *[jnp.zeros_like(phi[0])] * (size - len(phi))], axis=1)
        ones = [1] * (variance.ndim - 1)
        newest = (np.arange(size) == 0).reshape(1, size, *ones)
        shift = np.eye(size, k=-1, dtype=top.dtype).reshape(1, size, size, *ones)
        return System(
            jnp.where(newest[:, :, None], top[:, None], shift),
            jnp.where(newest, variance[:, None], 0),
            jnp.broadcast_to(newest.astype(top.dtype), (len(top), size, *ones)),
        )

    def _shared_successors(self, gap: int) -> Values:
        """What later innovations add to the precision of a value with the one ``gap`` before."""
        pairs = enumerate(zip(self.phi, self.phi[gap:], strict=False), 1)
        return reduce(add, (following(a * b * self.precision, 1, lag) for lag, (a, b) in pairs))


class Autoregressive(Prior):
    """The prior of a whole series about its mean. Its innovations are t, or normal if ν is None."""

    transition: Transition
    mean: Any  # in the series' shape
    degrees: Any = None

    def distribution(self) -> Any:
        from jaxfts.model.parameters.distributions import Stated

        shape, dist = self.mean.shape, numpyro()
        scale = jnp.broadcast_to(jnp.sqrt(self.transition.variance), shape)
        each = (
            dist.Normal(0, scale) if self.degrees is None else dist.StudentT(self.degrees, 0, scale)
        )
        return Stated(
            shape,
            lambda key: self.mean + self.transition.accumulated(each.sample(key)),
            lambda values: each.log_prob(self.transition.innovations(values - self.mean)).sum(),
        )
