"""Small Gaussian systems, in batches."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def draw_from_precision(
    precision: Float[Array, "*batch d d"],
    linear: Float[Array, "*batch d"],
    normal: Float[Array, "*batch d"],
) -> Float[Array, "*batch d"]:
    """N(Q⁻¹ℓ, Q⁻¹) from standard normal noise; zero noise gives the solution Q⁻¹ℓ.

    If rounding has made Q indefinite, the result is NaN.
    """
    root = lax.linalg.cholesky(precision, symmetrize_input=False)
    half = lax.linalg.triangular_solve(root, linear[..., None], left_side=True, lower=True)
    return lax.linalg.triangular_solve(
        root, half + normal[..., None], left_side=True, lower=True, transpose_a=True
    )[..., 0]


def diagonal(values: Float[Array, "*batch d"]) -> Float[Array, "*batch d d"]:
    return jnp.where(jnp.eye(values.shape[-1], dtype=bool), values[..., None], 0)
