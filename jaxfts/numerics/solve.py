"""Small positive definite systems with several right-hand sides, in batches."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.numerics.loops import scan


def solve(
    matrix: Float[Array, "*batch d d"], columns: Float[Array, "*batch d c"]
) -> Float[Array, "*batch d c"]:
    """By Gauss-Jordan elimination, with the batch last so that it vectorises."""
    size = matrix.shape[-1]
    table = jnp.concatenate([matrix, columns], axis=-1)
    table = jnp.moveaxis(table.reshape(-1, *table.shape[-2:]), 0, -1)
    rows = jnp.arange(size)

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(table, k, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        unit = row / lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        return jnp.where(rows[:, None, None] == k, unit, table - column * unit), None

    return jnp.moveaxis(scan(eliminate, table, rows)[0][:, size:], -1, 0).reshape(columns.shape)
