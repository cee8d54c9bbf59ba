"""The Kalman filter and smoother, for one observation at a time.

    x_t = transition_t x_{t-1} + N(0, diag(variance_t)),    y_t = loading_t'x_t + N(0, 1 / weight_t)

Time runs along the first axis, and independent series along the last axes, where any array of the
system may have a length of one. A weight of zero is a gap. The filter steps through time, but on a
GPU a state of one element is filtered in parallel.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.platform import on_gpu
from jaxfts.numerics.recursion import Map, following, prefixes, previous, recursion
from jaxfts.numerics.special import log

Scalars = Float[Array, "T *S"]
States = Float[Array, "T d *S"]
Columns = Float[Array, "T C *S"]
_Pair = tuple[Array, Array]


class System(NamedTuple):
    transition: Float[Array, "T d d *S"]
    variance: States
    loading: States

    @classmethod
    def sum_of(cls, systems: list["System"]) -> "System":
        """For the sum of independent systems."""
        size, first, rows = sum(each.loading.shape[1] for each in systems), 0, []
        for each in systems:
            last, edges = first + each.loading.shape[1], [(0, 0)] * each.transition.ndim
            edges[2] = first, size - last
            rows.append(jnp.pad(each.transition, edges))
            first = last
        _, variances, loadings = zip(*systems, strict=True)
        return cls(*map(_joined, (rows, variances, loadings)))

    @property
    def is_filtered_in_parallel(self) -> bool:
        return on_gpu() and self.loading.shape[1] == 1


class Filtered(NamedTuple):
    """The filter is linear in y, so it runs on C columns of data at once."""

    errors: Columns  # of the one-step forecasts
    precision: Scalars  # of those errors
    covariance: States  # of the state with the forecast

    def log_likelihood(self) -> Float[Array, "*S"]:
        """Of the first column, up to a constant."""
        determinant = log(jnp.where(self.precision > 0, self.precision, 1))
        return (determinant - self.precision * self.errors[:, 0] ** 2).sum(axis=0) / 2


def run_filter(
    system: System, weight: Scalars, columns: Columns, inputs: States | None = None
) -> Filtered:
    """``inputs`` are known terms of the state's equation, in the first column."""
    (count, *series), size = columns.shape[1:], system.loading.shape[1]
    identity = np.eye(size, dtype=weight.dtype).reshape(size, size, *[1] * len(series))
    is_first = (np.arange(count) == 0).reshape(1, count, *[1] * len(series))
    if system.is_filtered_in_parallel:
        known = jnp.zeros_like(columns) if inputs is None else jnp.where(is_first, inputs, 0)
        return _filter_in_parallel(system, weight, columns, known)

    def step(carry: _Pair, now: tuple) -> tuple[_Pair, Filtered]:
        (transition, variance, loading), weight, columns, inputs = now
        mean, spread = ((transition[:, :, None] * x[None]).sum(axis=1) for x in carry)
        spread = (transition[None] * spread[:, None]).sum(axis=2) + identity * variance[None]
        if inputs is not None:
            mean += jnp.where(is_first, inputs[:, None], 0)
        covariance = (spread * loading[:, None]).sum(axis=0)
        ratio = 1 + weight * (covariance * loading).sum(axis=0)
        precision = weight / ratio
        errors = columns - (mean * loading[:, None]).sum(axis=0)
        gain = (covariance * precision[None])[:, None]
        # For one element the same has a form in which nothing cancels.
        spread = spread / ratio[None, None] if size == 1 else spread - gain * covariance[None]
        return (mean + gain * errors[None], spread), Filtered(errors, precision, covariance)

    mean, spread = (jnp.zeros((size, each, *series), weight.dtype) for each in (count, size))
    return lax.scan(step, (mean, spread), (system, weight, columns, inputs))[1]


def smooth(
    system: System, filtered: Filtered, errors: Scalars, inputs: States
) -> tuple[States, Scalars]:
    """The state's mean given all of y, and each y's residual from it times its weight.

    ``errors`` are those of the column to smooth. This is Koopman's disturbance smoother.
    """
    if system.is_filtered_in_parallel:
        return _smooth_in_parallel(system, filtered, errors, inputs)

    def backwards(adjoint: Array, now: tuple[Array, ...]) -> tuple[Array, _Pair]:
        transition, loading, precision, covariance, errors = now
        residual = precision * (errors - (covariance * adjoint).sum(axis=0))
        adjoint += loading * residual[None]
        return (transition * adjoint[:, None]).sum(axis=0), (adjoint, residual)

    def forwards(state: Array, now: _Pair) -> _Pair:
        state = (now[0] * state[None]).sum(axis=1) + now[1]
        return state, state

    zero = jnp.zeros_like(filtered.covariance[0])
    each = system.transition, system.loading, filtered.precision, filtered.covariance, errors
    adjoints, residuals = lax.scan(backwards, zero, each, reverse=True)[1]
    disturbances = inputs + system.variance * adjoints
    return lax.scan(forwards, zero, (system.transition, disturbances))[1], residuals


def _filter_in_parallel(
    system: System, weight: Scalars, columns: Columns, inputs: Columns
) -> Filtered:
    """Each filtered variance is (a v + b) / (c v + 1) of the one before, and such maps compose."""
    phi, noise, loading = system.transition[:, 0, 0], system.variance[:, 0], system.loading[:, 0]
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


def _smooth_in_parallel(
    system: System, filtered: Filtered, errors: Scalars, inputs: States
) -> tuple[States, Scalars]:
    phi, loading = system.transition[:, 0, 0], system.loading[:, 0]
    precision, covariance = filtered.precision, filtered.covariance[:, 0]
    slope = (1 - loading * covariance * precision) * following(phi)
    adjoint = recursion(slope, loading * precision * errors, reverse=True)
    states = recursion(phi, inputs[:, 0] + system.variance[:, 0] * adjoint)
    return states[:, None], precision * (errors - covariance * following(phi * adjoint))


def _joined(parts: Sequence[Array]) -> Array:
    """Along the state's axis, with their other axes broadcast."""
    time, _, *rest = np.broadcast_shapes(*((len(x), 1, *x.shape[2:]) for x in parts))
    return jnp.hstack([jnp.broadcast_to(x, (time, x.shape[1], *rest)) for x in parts])
