"""The weights ξ of a regression's t coefficients, with the coefficients integrated out.

Under heavy tails a coefficient is either all but zero or large. Given its value, its ξ would take
a hundred sweeps to pass from the one to the other.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.numerics.cholesky import whitened
from jaxfts.numerics.linear_algebra import diagonal, is_for_library
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_LEAST, _MOST = -12.0, 2.0  # log ξ is proposed uniformly between these
Table = Float[Array, "C C+1"]  # X'V⁻¹[X y], where V is the covariance of y


def redraw_tails(
    noise: Noise, table: Table, precisions: Array, first: int, tails: Array, degrees: int
) -> Array:
    """Offer each of these ξ in turn a new value. They are those of the columns from ``first`` on.

    V lacks the regression, whose coefficients have these prior ``precisions``.
    """
    count, old = len(tails), log(tails)
    new = _LEAST + (_MOST - _LEAST) * noise.uniform((count,))
    prior = degrees / 2 * (new - jnp.exp(new) - old + tails)
    prior = jnp.where((old > _LEAST) & (old < _MOST), prior, -jnp.inf)
    changes = jnp.expm1(old - new) / precisions[first : first + count]  # of the variances

    def offer(table: Table, each: tuple[Array, ...]) -> tuple[Table, Array]:
        column, change, prior, uniform = each
        ratio = 1 + change * _at(row := _at(table, column), column)
        taken = uniform < probability(prior + (change * row[-1] ** 2 / ratio - jnp.log(ratio)) / 2)
        return _widened(table, column, jnp.where(taken, change, 0)), taken

    offers = first + jnp.arange(count, dtype=jnp.int32), changes, prior, noise.uniform((count,))
    _, taken = lax.scan(offer, _with_regression(table, precisions), offers)
    return jnp.where(taken, jnp.exp(new), tails)


def _with_regression(table: Table, precisions: Array) -> Table:
    """The same once V has the regression in it."""
    if is_for_library(len(table)):
        _, white = whitened(table[:, :-1] + diagonal(precisions), table)
        return table - white[:, :-1].T @ white
    each = jnp.arange(len(table), dtype=jnp.int32), 1 / precisions
    return lax.scan(lambda table, each: (_widened(table, *each), None), table, each)[0]


def _widened(table: Table, column: Array, variance: Array) -> Table:
    """Once this much is added to the prior variance of that column's coefficient."""
    row = _at(table, column)
    return table - row[:-1, None] * (row * (variance / (1 + variance * _at(row, column))))[None]


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)
