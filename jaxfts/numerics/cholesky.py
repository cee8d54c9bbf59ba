"""Gaussian systems of hundreds of variables, by LAPACK.

A CPU is given one matrix at a time. jaxlib spreads a batch of large ones over the thread pool and
waits, which never ends if the pool's threads are all running chains that do the same.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float

from jaxfts.compiling.platform import on_gpu

Matrices = Float[Array, "batch d d"]
Vectors = Float[Array, "batch d"]
_solve = partial(lax.linalg.triangular_solve, left_side=True, lower=True)


def whitened(precision: Float[Array, "d d"], columns: Float[Array, "d C"]) -> tuple[Array, Array]:
    """The lower triangular L with LL' = Q, and L⁻¹ times the columns."""
    lower = lax.linalg.cholesky(precision, symmetrize_input=False)
    return lower, _solve(lower, columns)


def draw_by_cholesky(precision: Matrices, linear: Vectors, normal: Vectors) -> Vectors:
    """N(Q⁻¹ℓ, Q⁻¹) from standard normal noise. If Q is indefinite, the result is NaN."""

    def draw(precision: Array, linear: Array, normal: Array) -> Array:
        lower, white = whitened(precision, linear[:, None])
        return _solve(lower, white + normal[:, None], transpose_a=True)[:, 0]

    return _each(draw)(precision, linear, normal)


@jax.custom_jvp
def inverse_root(precision: Matrices) -> Matrices:
    """The lower triangular W with W'W = Q⁻¹. Its derivative needs only products."""
    identity = jnp.broadcast_to(
        jnp.eye(precision.shape[-1], dtype=precision.dtype), precision.shape
    )
    return _each(lambda matrix, unit: _solve(lax.linalg.cholesky(matrix), unit))(
        precision, identity
    )


@inverse_root.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    change = root @ (tangents[0] + tangents[0].mT) @ root.mT / 2
    return root, -(jnp.tril(change) + jnp.tril(change, -1)) @ root / 2


def _each(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(function if on_gpu() else sequential_vmap(function))
