"""The filter and the smoother, in parallel in time (Särkkä and García-Fernández 2021).

Time is cut into short spans, which are filtered side by side given the unknown state before each.
Neighbouring spans join into longer ones, so a logarithmic number of rounds finds what is believed
before every span. The spans are then filtered again from there. Joining costs several times as much
as a step of the filter, which is why a span is not one time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.numerics.kalman.sequential import Belief, filter_from
from jaxfts.numerics.kalman.system import Columns, Filtered, Scalars, States, System
from jaxfts.numerics.products import matrix_product, summed
from jaxfts.numerics.recursion import following, previous

_SPAN = 7  # times
_ROUNDING = 4  # a pivot below this many rounding errors of its diagonal element is taken for zero


class _Span(NamedTuple):
    """Given x, the state before it. The last d columns of a mean or an error are the slopes in x.

    Attributes:
        end: the belief at its last time.
        evidence: the precision-weighted products of its errors' slopes with all their columns.
    """

    end: Belief
    evidence: Float[Array, "d C+d *S"]


def run_filter(
    system: System, weight: Scalars, columns: Columns, inputs: States | None
) -> Filtered:
    (times, count, *series), size = columns.shape, system.loading.shape[1]
    system, weight, columns, inputs = jax.tree.map(_in_spans, (system, weight, columns, inputs))
    spans = *series, columns.shape[-1]
    slopes = jnp.eye(size, count + size, count, weight.dtype).reshape(size, -1, *[1] * len(spans))
    start = Belief(
        jnp.broadcast_to(slopes, (size, count + size, *spans)),
        jnp.zeros((size, size, *spans), weight.dtype),
    )
    widened = jnp.hstack([columns, jnp.zeros((_SPAN, size, *spans), weight.dtype)])
    end, (errors, precision, _) = filter_from(start, system, weight, widened, inputs)
    evidence = summed(
        (errors[:, count:] * precision[:, None])[:, :, None] * errors[:, None], axis=0
    )
    mean, spread = _prefixes(_joined, _Span(end, evidence)).end
    before = Belief(*(previous(each, axis=each.ndim - 1) for each in (mean[:, :count], spread)))
    filtered = filter_from(before, system, weight, columns, inputs)[1]
    return jax.tree.map(lambda x: _in_order(x)[:times], filtered)


def _joined(later: _Span, earlier: _Span) -> _Span:
    """Elimination turns the later one's evidence into d observations of the state between them.

    These update the belief as any others do, so no matrix is inverted, and any may be singular.
    """
    (belief, evidence), rows = earlier, later.evidence
    size, count = len(rows), rows.shape[1] - len(rows)
    is_data = (np.arange(count + size) < count).reshape(-1, *[1] * (rows.ndim - 2))
    for k in range(size):
        least = _ROUNDING * jnp.finfo(rows.dtype).eps * later.evidence[k, count + k]
        weight = jnp.where(rows[k, count + k] > least, rows[k, count + k], 0)
        row = rows[k] / jnp.where(weight > 0, weight, jnp.inf)[None]
        rows -= rows[:, count + k, None] * row[None]
        values = jnp.where(is_data, -row, 0)
        belief, (errors, precision, _) = belief.observed(row[count:], weight, values)
        evidence += (errors[count:] * precision[None])[:, None] * errors[None]
    mean, spread = belief.moved(later.end.mean[:, count:])
    mean += jnp.where(is_data[None], later.end.mean, 0)
    return _Span(Belief(mean, spread + later.end.spread), evidence)


def smooth(
    system: System, filtered: Filtered, errors: Scalars, inputs: States
) -> tuple[States, Scalars]:
    transition, variance, loading = system
    precision, covariance = filtered.precision[:, None], filtered.covariance
    onward = following(transition).swapaxes(1, 2)
    seen = summed(covariance[:, :, None] * onward, axis=1) * precision
    slope = onward - loading[:, :, None] * seen[:, None]
    adjoints = _recursion(slope[::-1], (loading * precision * errors[:, None])[::-1])[::-1]
    residuals = filtered.precision * errors - summed(seen * following(adjoints), axis=1)
    return _recursion(transition, inputs + variance * adjoints), residuals


def _recursion(slope: Float[Array, "T d d *S"], intercept: States) -> States:
    """x_t = slope_t x_{t-1} + intercept_t, from zero."""

    def compose(later: Array, earlier: Array) -> Array:
        is_first = (np.arange(later.shape[1]) == 0).reshape(1, -1, *[1] * (later.ndim - 2))
        return matrix_product(later[:, 1:], earlier) + jnp.where(is_first, later, 0)

    times, size, *series = intercept.shape
    parts = intercept[:, :, None], jnp.broadcast_to(slope, (times, size, size, *series))
    maps = jnp.moveaxis(jnp.concatenate(parts, axis=2), 0, -1)
    return jnp.moveaxis(_prefixes(compose, maps)[:, 0], -1, 0)


def _prefixes(join: Callable[[Any, Any], Any], parts: Any) -> Any:
    """Each along the last axis joined to all before it, by Hillis and Steele's scan.

    Before the first lies zero. The rounds are a loop, so that ``join`` compiles once.
    """
    length = jax.tree.leaves(parts)[0].shape[-1]

    def earlier(values: Array, lag: Array) -> Array:
        padded = jnp.concatenate([jnp.zeros_like(values), values], axis=-1)
        return lax.dynamic_slice_in_dim(padded, length - lag, length, axis=-1)

    def doubled(turn: Array, parts: Any) -> Any:
        return join(parts, jax.tree.map(lambda x: earlier(x, 1 << turn), parts))

    return lax.fori_loop(0, (length - 1).bit_length(), doubled, parts)


def _in_spans(values: Array) -> Array:
    """From (time, ...) to (time in its span, ..., span). The last span is filled up with gaps."""
    padded = jnp.pad(values, [(0, -len(values) % _SPAN), *[(0, 0)] * (values.ndim - 1)])
    return jnp.moveaxis(padded.reshape(-1, _SPAN, *values.shape[1:]), 0, -1)


def _in_order(values: Array) -> Array:
    return jnp.moveaxis(values, -1, 0).reshape(-1, *values.shape[1:-1])
