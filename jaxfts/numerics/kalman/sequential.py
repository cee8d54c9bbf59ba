"""The filter and the smoother, one time after another."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.numerics.kalman.system import Columns, Filtered, Scalars, States, System
from jaxfts.numerics.loops import scan
from jaxfts.numerics.products import matrix_product, summed

_Pair = tuple[Array, Array]


class Belief(NamedTuple):
    """The state's distribution, with a mean for each column of data."""

    mean: Float[Array, "d C *S"]
    spread: Float[Array, "d d *S"]

    def moved(self, transition: Array) -> "Belief":
        mean, spread = (matrix_product(transition, each) for each in self)
        return Belief(mean, summed(transition[None] * spread[:, None], axis=2))

    def observed(self, loading: Array, weight: Array, values: Array) -> tuple["Belief", Filtered]:
        mean, spread = self
        covariance = summed(spread * loading[:, None], axis=0)
        ratio = 1 + weight * summed(covariance * loading, axis=0)
        precision = weight / ratio
        errors = values - summed(mean * loading[:, None], axis=0)
        gain = (covariance * precision[None])[:, None]
        # For one element the same has a form in which nothing cancels.
        spread = spread / ratio[None, None] if len(mean) == 1 else spread - gain * covariance[None]
        return Belief(mean + gain * errors[None], spread), Filtered(errors, precision, covariance)


def run_filter(
    system: System, weight: Scalars, columns: Columns, inputs: States | None
) -> Filtered:
    (count, *series), size = columns.shape[1:], system.loading.shape[1]
    start = Belief(*(jnp.zeros((size, each, *series), weight.dtype) for each in (count, size)))
    return filter_from(start, system, weight, columns, inputs)[1]


def filter_from(
    start: Belief, system: System, weight: Scalars, columns: Columns, inputs: States | None
) -> tuple[Belief, Filtered]:
    size, count, *series = start.mean.shape
    identity = np.eye(size, dtype=weight.dtype).reshape(size, size, *[1] * len(series))
    is_first = (np.arange(count) == 0).reshape(1, count, *[1] * len(series))

    def step(belief: Belief, now: tuple) -> tuple[Belief, Filtered]:
        (transition, variance, loading), weight, columns, inputs = now
        mean, spread = belief.moved(transition)
        if inputs is not None:
            mean += jnp.where(is_first, inputs[:, None], 0)
        return Belief(mean, spread + identity * variance[None]).observed(loading, weight, columns)

    return scan(step, start, (system, weight, columns, inputs))


def smooth(
    system: System, filtered: Filtered, errors: Scalars, inputs: States
) -> tuple[States, Scalars]:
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
