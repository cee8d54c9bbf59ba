"""Small Gaussian systems, in batches."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.platform import on_gpu
from jaxfts.numerics.cholesky import draw_by_cholesky, whitened
from jaxfts.numerics.special import log, rsqrt

_WRITTEN_OUT = 8  # the largest system that a GPU solves entry by entry; the code grows as its cube
_MOST_ELIMINATED = 16


def is_for_library(size: int) -> bool:
    """Whether a system is for a GPU's library. Elimination takes it five launches a variable."""
    return on_gpu() and size > _MOST_ELIMINATED


def draw_from_precision(
    precision: Float[Array, "*batch d d"],
    linear: Float[Array, "*batch d"],
    normal: Float[Array, "*batch d"],
) -> Float[Array, "*batch d"]:
    """N(Q⁻¹ℓ, Q⁻¹) from standard normal noise; zero noise gives the solution Q⁻¹ℓ.

    This is Gauss-Jordan elimination. Each pivot is a variable's precision given the later ones, so
    its noise enters its own row and those above. LAPACK takes a call for each matrix, which at
    these sizes costs several times as much. If rounding has made Q indefinite, the result is NaN.
    """
    size = linear.shape[-1]
    if on_gpu() and size <= _WRITTEN_OUT:
        return _entry_by_entry(precision, linear, normal)
    if is_for_library(size):
        batches = (
            precision.reshape(-1, size, size),
            linear.reshape(-1, size),
            normal.reshape(-1, size),
        )
        return draw_by_cholesky(*batches).reshape(linear.shape)
    rows, last = jnp.arange(size)[:, None, None], (jnp.arange(size + 1) == size)[None, :, None]
    table = jnp.concatenate([precision, linear[..., None]], axis=-1)
    table = jnp.moveaxis(table.reshape(-1, size, size + 1), 0, -1)  # the batch last, to vectorise
    noise = normal.reshape(-1, size).T

    def eliminate(k: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, k, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        kick = lax.dynamic_index_in_dim(noise, k, 0, allow_negative_indices=False)[None]
        root = rsqrt(pivot)
        unit = (row * root + jnp.where(last & (rows <= k), kick, 0)) * root
        return jnp.where(rows == k, unit, table - column * unit)

    return lax.fori_loop(0, size, eliminate, table)[:, -1].T.reshape(linear.shape)


def _entry_by_entry(precision: Array, linear: Array, normal: Array) -> Array:
    """The same draw by Cholesky's method, in operations that all fuse into one kernel."""
    size = linear.shape[-1]

    def entry(values: Array, *index: int) -> Array:
        batch = linear.shape[:-1]
        ends = (*batch, *(each + 1 for each in index))
        return lax.slice(values, (0,) * len(batch) + index, ends).reshape(batch)

    rows = [
        {j: entry(precision, i, j) for j in range(i, size)} | {size: entry(linear, i)}
        for i in range(size)
    ]
    roots = []
    for k in range(size):
        roots.append(lax.rsqrt(rows[k][k]))
        rows[k] = pivot = {j: x * roots[k] for j, x in rows[k].items()}
        for i in range(k + 1, size):
            rows[i] = {j: x - pivot[i] * pivot[j] for j, x in rows[i].items()}
    drawn: dict[int, Array] = {}
    result, index = jnp.zeros_like(linear), lax.broadcasted_iota(int, linear.shape, linear.ndim - 1)
    for k in reversed(range(size)):
        known = sum(rows[k][j] * x for j, x in drawn.items())
        drawn[k] = (rows[k][size] + entry(normal, k) - known) * roots[k]
        result = jnp.where(index == k, drawn[k][..., None], result)
    return result


def log_integral(precision: Float[Array, "d d"], linear: Float[Array, " d"]) -> Float[Array, ""]:
    """log ∫ exp(ℓ'x - x'Qx / 2) dx, up to a constant. A fused step cannot call LAPACK."""
    if is_for_library(len(linear)):
        lower, white = whitened(precision, linear[:, None])
        return (white**2).sum() / 2 - log(jnp.diagonal(lower)).sum()
    table = jnp.block([[precision, linear[:, None]], [linear[None], jnp.zeros_like(linear[:1])]])

    def eliminate(table: Array, k: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(table, k, 0, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        return table - row.T * (row / pivot), pivot

    table, pivots = lax.scan(eliminate, table, jnp.arange(len(linear), dtype=jnp.int32))
    return -(table[-1, -1] + log(pivots).sum()) / 2


def orthonormalised(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Q of a QR decomposition, by Gram-Schmidt. Loading LAPACK for it would delay every start."""

    def add(k: Array, done: Array) -> Array:
        column = matrix[:, k]
        for _ in range(2):  # the second pass removes what rounding left
            column -= (done * (done * column[:, None]).sum(axis=0)[None]).sum(axis=1)
        return done.at[:, k].set(column * lax.rsqrt((column**2).sum()))

    return lax.fori_loop(0, len(matrix), add, jnp.zeros_like(matrix))


def block_diagonal(blocks: Sequence[Float[Array, "K c c"]]) -> Float[Array, "K C C"]:
    size, rows, done = sum(block.shape[-1] for block in blocks), [], 0
    for block in blocks:
        width = block.shape[-1]
        rows.append(jnp.pad(block, ((0, 0), (0, 0), (done, size - done - width))))
        done += width
    return jnp.concatenate(rows, axis=1)


def diagonal(values: Float[Array, "*batch d"]) -> Float[Array, "*batch d d"]:
    return jnp.where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], 0)
