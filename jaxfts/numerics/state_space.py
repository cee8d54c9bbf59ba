"""A Kalman filter and smoother for a state of several elements, with one observation at a time.

    x_t = transition_t x_{t-1} + N(0, diag(variance_t)),    y_t = loading_t'x_t + N(0, 1 / weight_t)

Time runs along the first axis, and independent series along the last. A weight of zero is a gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.numerics.special import log

States = Float[Array, "T d #S"]
_Pair = tuple[Array, Array]


class System(NamedTuple):
    """The series share a transition and a loading."""

    transition: Float[Array, "T d d"]
    variance: States
    loading: Float[Array, "T d"]

    @classmethod
    def sum_of(cls, systems: list["System"]) -> "System":
        """For the sum of independent systems."""
        size, first, rows = sum(each.loading.shape[1] for each in systems), 0, []
        for each in systems:
            last = first + each.loading.shape[1]
            rows.append(jnp.pad(each.transition, ((0, 0), (0, 0), (first, size - last))))
            first = last
        _, variances, loadings = zip(*systems, strict=True)
        return cls(*map(jnp.hstack, (rows, variances, loadings)))


class Filtered(NamedTuple):
    """The filter is linear in y, so it runs on C columns of data at once."""

    errors: Float[Array, "T C S"]  # of the one-step forecasts
    precision: Float[Array, "T S"]  # of those errors
    covariance: States  # of the state with the forecast

    def log_likelihood(self) -> Float[Array, " S"]:
        """Of the first column, up to a constant."""
        determinant = log(jnp.where(self.precision > 0, self.precision, 1))
        return (determinant - self.precision * self.errors[:, 0] ** 2).sum(axis=0) / 2


def run_filter(
    system: System,
    weight: Float[Array, "T S"],
    columns: Float[Array, "T C S"],
    inputs: States | None = None,
) -> Filtered:
    """``inputs`` are known terms of the state's equation, in the first column."""
    (_, count, series), size = columns.shape, system.loading.shape[1]
    identity = jnp.eye(size, dtype=weight.dtype)[..., None]
    is_first = (jnp.arange(count) == 0)[None, :, None]

    def step(carry: _Pair, now: tuple) -> tuple[_Pair, Filtered]:
        (transition, variance, loading), weight, columns, inputs = now
        mean, spread = ((transition[:, :, None, None] * x[None]).sum(axis=1) for x in carry)
        spread = (transition[None, :, :, None] * spread[:, None]).sum(axis=2)
        spread += identity * variance[None]
        if inputs is not None:
            mean += jnp.where(is_first, inputs[:, None], 0)
        covariance = (spread * loading[:, None, None]).sum(axis=0)
        precision = weight / (1 + weight * (covariance * loading[:, None]).sum(axis=0))
        errors = columns - (mean * loading[:, None, None]).sum(axis=0)
        gain = (covariance * precision[None])[:, None]
        carry = mean + gain * errors[None], spread - gain * covariance[None]
        return carry, Filtered(errors, precision, covariance)

    mean, spread = (jnp.zeros((size, each, series), weight.dtype) for each in (count, size))
    return lax.scan(step, (mean, spread), (system, weight, columns, inputs))[1]


def smooth(
    system: System, filtered: Filtered, errors: Float[Array, "T S"], inputs: States
) -> tuple[States, Float[Array, "T S"]]:
    """The state's mean given all of y, and each y's residual from it times its weight.

    ``errors`` are those of the column to smooth. This is Koopman's disturbance smoother.
    """

    def backwards(adjoint: Array, now: tuple[Array, ...]) -> tuple[Array, _Pair]:
        transition, loading, precision, covariance, errors = now
        residual = precision * (errors - (covariance * adjoint).sum(axis=0))
        adjoint += loading[:, None] * residual[None]
        return (transition[..., None] * adjoint[:, None]).sum(axis=0), (adjoint, residual)

    def forwards(state: Array, now: _Pair) -> _Pair:
        state = (now[0][..., None] * state[None]).sum(axis=1) + now[1]
        return state, state

    zero = jnp.zeros_like(filtered.covariance[0])
    each = system.transition, system.loading, filtered.precision, filtered.covariance, errors
    adjoints, residuals = lax.scan(backwards, zero, each, reverse=True)[1]
    disturbances = inputs + system.variance * adjoints
    return lax.scan(forwards, zero, (system.transition, disturbances))[1], residuals
