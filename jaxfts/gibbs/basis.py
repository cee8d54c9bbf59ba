"""The seasonal shapes: exact Bayesian backfitting on the sphere."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.gibbs.state import Data, Info, State, coefficients, linear_predictor, probability
from jaxfts.random.gamma import gamma
from jaxfts.random.gaussian import diagonal, draw_from_precision
from jaxfts.random.noise import Noise
from jaxfts.random.special import log

# Adding a constant to Q changes nothing on the sphere. This one keeps the proposal's radius near
# one for a factor that the data say nothing about.
_SPHERE_RIDGE = 2.0


def update_basis(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Ψ | θ, β, σ_ε."""
    if not data.learns_basis:
        return state, {}
    weight = data.observed / state.noise_scale[:, None, None] ** 2
    slope = weight * (state.theta - linear_predictor(state, data))
    frame, acceptance = backfit(noise, state, data, weight, slope)
    return state.replace(frame=frame), {"basis": acceptance}


def backfit(
    noise: Noise,
    state: State,
    data: Data,
    weight: Float[Array, "P n m"],
    slope: Float[Array, "P n m"],
    step: Array | float = 1.0,
) -> tuple[Float[Array, "L K"], Array]:
    """Draw λ, then each ψ_k given the others, under a likelihood that is Gaussian in each cell.

    ``weight`` and ``slope`` are that likelihood's precision and gradient at the present mean. An
    auxiliary Gaussian tops each point's precision up to the largest over ``step``, so that Q stays
    diagonal; with equal weights and a step of one it vanishes. The columns go first to last or
    last to first, at random, which makes the whole update reversible.
    """
    factors, points = len(state.mean), len(data.splines)
    beta = coefficients(state, data).reshape(-1, factors)
    pairs = (beta[:, :, None] * beta[:, None, :]).reshape(-1, factors**2)
    gram = (pairs.T @ weight.reshape(-1, points)).reshape(factors, factors, points)
    own = jnp.einsum("kkm->km", gram)
    level = own.max(axis=1, keepdims=True) / step
    jitter = jnp.sqrt(jnp.maximum(level - own, 0)) * noise.normal(own.shape)
    start = state.frame.T
    linear = (beta.T @ slope.reshape(-1, points) + jitter) @ data.splines + level * start

    roughness = start**2 @ data.penalty
    smoothing = 2 * gamma(noise, jnp.full_like(roughness, data.smoothing_shape)) / roughness
    precision = level + smoothing[:, None] * data.penalty[None] + _SPHERE_RIDGE
    normal, radial, uniform = (
        noise.normal(start.shape),
        noise.normal((factors,)),
        noise.uniform((factors,)),
    )

    def update(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        rows, moved = carry
        drift = (gram[k] * moved).sum(axis=0) @ data.splines
        row, acceptance = draw_on_sphere(
            rows, k, precision[k], linear[k] - drift, normal[k], radial[k], uniform[k]
        )
        return (rows.at[k].set(row), moved.at[k].set(data.splines @ (row - rows[k]))), acceptance

    order = jnp.arange(factors)
    order = jnp.where(noise.uniform() < 0.5, order, order[::-1])
    (rows, _), acceptance = lax.scan(update, (start, jnp.zeros_like(own)), order)
    return rows.T, acceptance.mean()


def draw_on_sphere(
    rows: Float[Array, "K L"],
    k: Array,
    precision: Float[Array, " L"],
    linear: Float[Array, " L"],
    normal: Float[Array, " L"],
    radial: Array,
    uniform: Array,
) -> tuple[Float[Array, " L"], Array]:
    """Move row k under exp(-ψ'Qψ/2 + ℓ'ψ), on the unit sphere orthogonal to the other rows.

    The proposal is the direction of x ~ N(Q⁻¹ℓ, Q⁻¹), conditioned to be orthogonal to them. That
    alone is biased, so the present row gets a fresh radius and a Metropolis step compares the two.
    """
    factors, splines = rows.shape
    own = jnp.arange(factors) == k
    others = jnp.where(own[:, None], 0, rows)
    point = linear / precision + normal / jnp.sqrt(precision)
    spread = others / precision[None]
    system = spread @ others.T + diagonal(own.astype(rows.dtype))
    point -= draw_from_precision(system, others @ point, jnp.zeros_like(rows[:, 0])) @ spread
    point -= (others @ point) @ others  # keeps rounding error from building up over sweeps

    length = jnp.sqrt(point @ point)
    both = jnp.stack([rows[k], point / length])
    a = both**2 @ precision
    gap = (both * (precision[None] * both - linear[None])).sum(axis=1)  # a - b
    radius = jnp.stack([1 - gap[0] / a[0] + radial / jnp.sqrt(a[0]), length])
    weights = log_weight(a, gap, radius, splines - factors)
    acceptance = probability(weights[1] - weights[0])  # zero where the fresh radius is negative
    return jnp.where(uniform < acceptance, both[1], both[0]), acceptance


def log_weight(a: Array, gap: Array, radius: Array, dimension: int) -> Array:
    """The log of target over proposal for (ψ, ρ), with a = ψ'Qψ and gap = a - ℓ'ψ."""
    return log(a) / 2 - gap**2 / (2 * a) - dimension * log(radius)
