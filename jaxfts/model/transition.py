"""A stationary autoregression over the seasons, from its partial autocorrelations.

A season with fewer predecessors than the order is regressed on those that it has. Its variance is
then larger, by 1 / (1 - ρ²) for each partial autocorrelation ρ that it lacks.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.numerics.kalman import following, previous
from jaxfts.numerics.linear_algebra import diagonal

Values = Float[Array, "S n K"]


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
    """x_i = Σ_l phi_l,i x_{i-l} + η_i, where η_i has this precision."""

    phi: tuple[Float[Array, "1 n K"], ...]  # for each lag; zero where it has no season
    precision: Float[Array, "#S n K"]

    @classmethod
    def of(
        cls, partials: Sequence[Float[Array, " K"]], scale: Any, active: Float[Array, " n"]
    ) -> "Transition":
        """A padding season follows nothing and nothing follows it, so it affects nothing."""
        pairs = [
            (each[None, None], previous(active, by=lag)[None, :, None])
            for lag, each in enumerate(partials, 1)
        ]
        phi = lag_coefficients(each * follows for each, follows in pairs)
        share = reduce(mul, (1 - (1 - follows) * each**2 for each, follows in pairs))
        return cls(tuple(phi), share / scale**2)

    def weighted(self, weights: Array | float) -> "Transition":
        """Given each innovation's weight ξ."""
        return self._replace(precision=self.precision * weights)

    def innovations(self, values: Values) -> Values:
        lagged = (phi * previous(values, 1, lag) for lag, phi in enumerate(self.phi, 1))
        return values - reduce(add, lagged)

    def onward(self, values: Values) -> Values:
        """The transpose of the regression: later seasons' values, each times its lag's phi."""
        return reduce(add, (following(phi * values, 1, lag) for lag, phi in enumerate(self.phi, 1)))

    def conditional_precision(self) -> Values:
        """Of each season given all the others."""
        return self.precision + self._shared_successors(0)

    def precision_matrix(self) -> Float[Array, "S K n n"]:
        """It has a band on each side for each lag."""
        matrix = diagonal(self.conditional_precision().mT)
        for lag, phi in enumerate(self.phi, 1):
            band = phi * self.precision
            band = band - self._shared_successors(lag) if lag < len(self.phi) else band
            below = following(diagonal(band.mT), 3, lag)
            matrix = matrix - below - below.mT
        return matrix

    def companion(self) -> Float[Array, "n order order K"]:
        """The transition of a state that holds the last values, the newest first."""
        top = jnp.stack([phi[0] for phi in self.phi], axis=1)[:, None]
        order = len(self.phi)
        shift = np.eye(order, k=-1, dtype=top.dtype)[None, :, :, None]
        return jnp.where((np.arange(order) == 0)[None, :, None, None], top, shift)

    def _shared_successors(self, gap: int) -> Values:
        """What later innovations add to the precision of a season with the one ``gap`` before."""
        pairs = enumerate(zip(self.phi, self.phi[gap:], strict=False), 1)
        return reduce(add, (following(a * b * self.precision, 1, lag) for lag, (a, b) in pairs))
