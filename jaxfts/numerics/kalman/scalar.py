"""A state of one element, in parallel in time. Its maps compose in closed form."""

import jax.numpy as jnp
import numpy as np

from jaxfts.numerics.kalman.system import Columns, Filtered, Scalars, States, System
from jaxfts.numerics.recursion import Map, following, prefixes, previous, recursion


def run_filter(
    system: System, weight: Scalars, columns: Columns, inputs: States | None
) -> Filtered:
    """Each filtered variance is (a v + b) / (c v + 1) of the one before, and such maps compose."""
    phi, noise, loading = system.transition[:, 0, 0], system.variance[:, 0], system.loading[:, 0]
    is_first = (np.arange(columns.shape[1]) == 0).reshape(1, -1, *[1] * (columns.ndim - 2))
    inputs = jnp.zeros_like(columns) if inputs is None else jnp.where(is_first, inputs, 0)
    information = weight * loading**2

    def compose(later: Map, earlier: Map) -> Map:  # nothing is negative, so nothing cancels
        (a, b, c), (d, e, f) = later, earlier
        return tuple(x / (c * e + 1) for x in (a * d + b * f, a * e + b, c * d + f))

    maps = tuple(x / (1 + noise * information) for x in (phi**2, noise, phi**2 * information))
    predicted = phi**2 * previous(prefixes(compose, maps, 1)[1]) + noise
    kept = 1 / (1 + predicted * information)
    covariance, precision = (predicted * loading)[:, None], weight * kept
    pull = kept[:, None] * inputs + covariance * precision[:, None] * columns
    forecast = phi[:, None] * previous(recursion((kept * phi)[:, None], pull)) + inputs
    return Filtered(columns - loading[:, None] * forecast, precision, covariance)


def smooth(
    system: System, filtered: Filtered, errors: Scalars, inputs: States
) -> tuple[States, Scalars]:
    phi, loading = system.transition[:, 0, 0], system.loading[:, 0]
    precision, covariance = filtered.precision, filtered.covariance[:, 0]
    slope = (1 - loading * covariance * precision) * following(phi)
    adjoint = recursion(slope, loading * precision * errors, reverse=True)
    states = recursion(phi, inputs[:, 0] + system.variance[:, 0] * adjoint)
    return states[:, None], precision * (errors - covariance * following(phi * adjoint))
