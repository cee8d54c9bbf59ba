"""The prior of learned shapes, and NUTS's coordinates for them."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.inference.nuts.charts import Guide
from jaxfts.model.charts import Chart
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.problem import Problem
from jaxfts.numerics.products import product
from jaxfts.random.frames import draw_frame, draw_frames

_LEAST_TIGHTNESS = 8  # for each spline; it keeps the frame's matrix far from singular ones


class Frames(Prior):
    """F = BΨ, with Ψ uniform on orthonormal frames, tilted by ∏ (ψ_k' diag(penalty) ψ_k)^(-s)."""

    splines: Any
    penalty: Any
    smoothing_shape: Any
    factors: int = eqx.field(static=True)

    def frame(self, basis: Float[Array, "m K"]) -> Float[Array, "L K"]:
        return product(basis.T, self.splines).T

    def log_density(self, value: Array) -> Array:
        return -self.smoothing_shape * jnp.log(self.penalty @ self.frame(value) ** 2).sum()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        size = {"draws": shape[0], "factors": self.factors}
        return self.splines @ draw_frames(rng, self.penalty, self.smoothing_shape, **size)

    def distribution(self) -> Any:
        """Its free values are a standard normal matrix, whose orthonormal factor is uniform."""
        from jaxfts.model.parameters.distributions import Image, Stated

        def orthonormal(matrix: Array) -> Array:
            frame, triangle = jnp.linalg.qr(matrix)
            return self.splines @ (frame * jnp.sign(jnp.diagonal(triangle))[None])

        def draw(key: Array) -> Array:
            return self.splines @ draw_frame(key, self.penalty, self.smoothing_shape, self.factors)

        length = len(self.penalty) ** 0.5
        support = Image(
            orthonormal, lambda x: length * self.frame(x), lambda z, _: -(z**2).sum() / 2, 2
        )
        return Stated((len(self.splines), self.factors), draw, self.log_density, support)


def frame_chart(basis: Frames, position: Position, problem: Problem, guide: Guide) -> Chart:
    """Ψ as the polar factor of a matrix X, whose entries are scaled by the smoothing parameters.

    Those, λ, are auxiliary and have their gamma conditional. Smooth or well-known columns weigh
    most in the factorisation: Gram-Schmidt would mix rough columns into a nearly straight one,
    which makes a funnel.
    """
    information = guide.constants["information"][None]
    shape, rough = basis.smoothing_shape, basis.frame(guide.centre["basis"])
    tightness = jnp.maximum(information, _LEAST_TIGHTNESS * len(rough))

    def roughness(frame: Array) -> Array:
        return basis.penalty @ frame**2

    def scales(free: Array) -> tuple[Array, Array]:
        smoothing = 2 * shape / roughness(rough) * jnp.exp(free / jnp.sqrt(shape))
        return smoothing, information + smoothing[None] * basis.penalty[:, None]

    def forward(free: Array) -> tuple[Position, Array]:
        smoothing, precision = scales(free[0])
        matrix = rough * information / precision + free[1:] / jnp.sqrt(precision)
        stiffness = tightness + 2 * shape * smoothing[None] / smoothing[:, None]
        frame, weight = _polar_factor(matrix, jnp.sqrt(smoothing * information[0]), stiffness)
        standard = smoothing * roughness(frame) / 2
        weight += (shape * jnp.log(standard) - standard).sum() - jnp.log(precision).sum() / 2
        return {"basis": basis.splines @ frame}, weight

    def inverse(target: Position) -> Array:
        frame = basis.frame(target["basis"])
        first = jnp.log(roughness(rough) / roughness(frame)) * jnp.sqrt(shape)
        precision = scales(first)[1]
        rest = (frame - rough * information / precision) * jnp.sqrt(precision)
        return jnp.concatenate([first[None], rest])

    return Chart(forward, inverse)


def _polar_factor(
    matrix: Float[Array, "L K"], weights: Float[Array, " K"], stiffness: Float[Array, "K K"]
) -> tuple[Float[Array, "L K"], Array]:
    """Ψ from XW = ΨS with W diagonal and S positive definite, and the log density that X needs.

    With s the eigenvalues of S, d(XW) = ∏ s_j^(L - K) ∏_{j<k} (s_j + s_k) dS dΨ, with dΨ uniform.
    S is auxiliary, and Gaussian about W: ψ_j'x_k has at least the precision ``stiffness``.
    """
    (splines, factors), weighted = matrix.shape, matrix * weights[None]
    left, values, right = jnp.linalg.svd(weighted, full_matrices=False)
    log_jacobian = splines * jnp.log(weights).sum() - (splines - factors) * jnp.log(values).sum()
    log_jacobian -= jnp.triu(jnp.log(values[:, None] + values[None]), 1).sum()
    precision = stiffness / weights[None] ** 2
    precision += precision.T - jnp.diag(jnp.diag(precision))
    excess = (right.T * values[None]) @ right - jnp.diag(weights)
    return left @ right, log_jacobian + jnp.triu(
        jnp.log(precision) - precision * excess**2
    ).sum() / 2
