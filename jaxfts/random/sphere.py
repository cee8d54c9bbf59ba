"""A Metropolis step for a Fisher-Bingham density on a sphere, orthogonal to given vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision
from jaxfts.numerics.products import small_product
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import probability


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
    products = small_product(jnp.concatenate([spread, point[None]]), others.T)
    system = products[:-1] + diagonal(own.astype(rows.dtype))
    point -= draw_from_precision(system, products[-1], jnp.zeros_like(rows[:, 0])) @ spread
    point -= (others @ point) @ others  # keeps rounding error from building up over sweeps

    length = jnp.sqrt(point @ point)
    both = jnp.stack([(rows - others).sum(axis=0), point / length])
    a = both**2 @ precision
    gap = (both * (precision[None] * both - linear[None])).sum(axis=1)  # a - b
    law = _RadiusLaw(a, gap, splines - factors)
    centre, spread = law.gaussian()
    excess = jnp.stack([centre[0] + spread[0] * radial, length - 1])
    weights = log_weight(law, excess)
    acceptance = probability(weights[1] - weights[0])  # zero where the fresh radius is negative
    return jnp.where(uniform < acceptance, both[1], both[0]), acceptance


class _RadiusLaw(NamedTuple):
    """Along a direction ψ, the proposal's radius has the density ρ^d exp(-aρ²/2 + bρ).

    Here a = ψ'Qψ and b = ℓ'ψ. They are large and nearly equal, so a - b and ρ - 1 are stored.
    """

    a: Array
    gap: Array  # a - b
    d: int  # L - K

    def gaussian(self) -> tuple[Array, Array]:
        """The Laplace approximation of ρ - 1: its mean and standard deviation."""
        b = self.a - self.gap
        centre = 2 * self.d / (jnp.sqrt(b * b + 4 * self.a * self.d) + b) - self.gap / self.a
        return centre, lax.rsqrt(self.a + self.d / (1 + centre) ** 2)


def log_weight(law: _RadiusLaw, excess: Array) -> Array:
    """The log of target over proposal for (ψ, ρ), where the target gives ρ its Gaussian."""
    centre, spread = law.gaussian()
    gaussian = -(((excess - centre) / spread) ** 2) / 2 - log(spread)
    return gaussian + excess * (law.a * excess / 2 + law.gap) - law.d * jnp.log1p(excess)
