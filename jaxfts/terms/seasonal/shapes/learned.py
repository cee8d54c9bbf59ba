"""Learned seasonal shapes, F = BΨ: the paper's section 2.2.

Ψ is uniform on orthonormal frames, tilted by ∏ (ψ_k'Ωψ_k + floor)^(-s). That is the tilt
exp(-λ_k (ψ_k'Ωψ_k + floor) / 2) with the smoothing parameter λ_k integrated out.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.charts import Offer, Stage
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.observation.laplace import Laplace, accept_shifted
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.problem import Problem, RoughFit, Site
from jaxfts.model.state import Arrays, Info, State
from jaxfts.numerics.linear_algebra import orthonormalised
from jaxfts.numerics.loops import scan
from jaxfts.numerics.products import product, weighted_grams
from jaxfts.numerics.splines import ThinPlate
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise
from jaxfts.random.sphere import draw_on_sphere
from jaxfts.terms.seasonal.shapes.basis import Basis, curves
from jaxfts.terms.seasonal.shapes.frames import Frames, frame_chart

_DEFAULT_FACTORS = 6  # the paper's K
# Adding a constant to Q changes nothing on the sphere. This one keeps the proposal's radius near
# one for a factor that the data say nothing about.
_SPHERE_PRECISION = 2.0
_START_TURN = 0.3  # turns each factor by about 35 degrees, when there are six
_START_SMOOTHING = 1e-3  # halves the roughly eighth spline, so that no start fits noise


class LearnedBasis(Basis):
    splines: Any  # B, (m, L)
    penalty: Any  # the diagonal of Ω, plus the floor, (L,)
    smoothing_shape: Any  # s

    @classmethod
    def of(cls, inputs: Inputs, factors: int | None) -> Self:
        """A learned shape needs one free direction to move in, so K < L."""
        splines = ThinPlate.at(inputs.curves.points)
        factors = factors or min(_DEFAULT_FACTORS, len(splines.penalty) - 1)
        if factors >= len(splines.penalty):
            raise ValueError(
                f"`factors={factors}` is more than a season of {len(splines.basis)} points can "
                f"carry; use at most {len(splines.penalty) - 1}."
            )
        penalty = splines.penalty + inputs.priors.roughness_floor
        return cls(factors, splines.basis, penalty, splines.smoothing_shape)

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("basis", ("point", "factor"), rotates=True)]

    @property
    def prior(self) -> Frames:
        return Frames(self.splines, self.penalty, self.smoothing_shape, self.factors)

    def frame(self, position: Position) -> Float[Array, "L K"]:
        """Ψ."""
        return self.prior.frame(position["basis"])

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.prior.log_density(position["basis"])

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site("basis", self.prior)

    def charts(self, problem: Problem) -> list[Offer]:
        return [Offer("basis", Stage.SHAPES, ["basis"], partial(frame_chart, self.prior))]

    def chart_constants(self, centre: Position, weight: Array, data: Data) -> dict[str, Array]:
        """The counts' precision for a spline coefficient of each factor."""
        by_season = data.by_season(weight).mean(axis=2, keepdims=True)
        return {"information": (by_season * centre["beta"] ** 2).sum(axis=(0, 1)) + 1}

    def fitted(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The principal components of the smoothed curves."""
        splines = np.asarray(self.splines, float)
        damping = 1 / (1 + _START_SMOOTHING * np.asarray(self.penalty, float))
        smooth = curves @ splines * damping
        # The small diagonal picks smooth shapes where the data have fewer than K.
        rows = smooth.reshape(-1, len(damping))
        vectors = np.linalg.eigh(rows.T @ rows + np.diag(1e-6 * damping))[1]
        frame = vectors[:, : -self.factors - 1 : -1]
        return splines @ frame, smooth @ frame

    def project(self, curves: Array, position: Position) -> Array:
        return curves @ position["basis"]

    def check(self, basis: np.ndarray, tolerance: float) -> None:
        frame = self.splines.T @ basis
        errors = frame.T @ frame - np.eye(self.factors), self.splines @ frame - basis
        if max(np.abs(each).max() for each in errors) > tolerance:
            raise ValueError(
                "basis must be orthonormal splines, as one draw from a fit is; leave it out, or "
                "give your own shapes with Model(basis=...)."
            )

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        """The rough fit's basis, turned at random and perhaps put in a random order."""
        identity = jnp.eye(self.factors, dtype=noise.dtype)
        rotation = orthonormalised(identity + _START_TURN * noise.normal(identity.shape))
        order = jnp.argsort(rough.shuffle * noise.uniform((self.factors,)))
        return {"basis": rough.guesses["basis"] @ rotation[:, order]}

    @fused
    def update_shapes(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Ψ | θ, β, σ_ε: the paper's step."""
        position = state.position
        weight = problem.data.observed / cell_scales(position) ** 2
        slope = weight * (position["theta"] - linear_predictor(position, problem))
        basis, acceptance = self.backfit(noise, position, weight, slope)
        return state.moved({"basis": basis}), {"basis": acceptance}

    @fused
    def move_shapes(
        self, noise: Noise, state: State, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Backfit Ψ under the Laplace approximation; accept or refuse all its columns together."""
        position, step = state.position, jnp.exp(state.tuning["basis_step"])
        basis, on_sphere = self.backfit(noise, position, laplace.cells.weight, laplace.slope, step)
        shift = curves(position["beta"], basis - position["basis"])
        proposal = state.moved({"basis": basis})
        state, laplace, acceptance = accept_shifted(noise, laplace, state, proposal, shift)
        return state, laplace, {"basis": on_sphere, "carried_basis": acceptance}

    def backfit(
        self,
        noise: Noise,
        position: Position,
        weight: Float[Array, "P cells"],
        slope: Float[Array, "P cells"],
        step: Array | float = 1.0,
    ) -> tuple[Float[Array, "m K"], Array]:
        """Draw λ, then each ψ_k given the others, under a likelihood that is Gaussian in each cell.

        ``weight`` and ``slope`` are that likelihood's precision and gradient at the present mean.
        An auxiliary Gaussian raises each point's precision to the largest over ``step``, so that Q
        stays diagonal; with equal weights and a step of one it vanishes. The columns go first to
        last or last to first, at random, which makes the whole update reversible.
        """
        basis, points = position["basis"], len(self.splines)
        beta = position["beta"].reshape(-1, self.factors)
        gram = jnp.moveaxis(weighted_grams(weight.reshape(-1, points).T, beta), 0, -1)
        own = jnp.einsum("kkm->km", gram)
        level = own.max(axis=1, keepdims=True) / step
        jitter = jnp.sqrt(jnp.maximum(level - own, 0)) * noise.normal(own.shape)
        start = self.frame(position).T
        gradient = product(beta.T, slope.reshape(-1, points)) + jitter

        roughness = start**2 @ self.penalty
        smoothing = 2 * gamma(noise, jnp.full_like(roughness, self.smoothing_shape)) / roughness
        precision = level + smoothing[:, None] * self.penalty[None] + _SPHERE_PRECISION

        backwards = noise.uniform() < 0.5

        def ordered(values: Array, axes: int | tuple[int, ...] = 0) -> Array:
            return jnp.where(backwards, jnp.flip(values, axes), values)

        def update(carry: Arrays, column: Arrays) -> tuple[Arrays, Arrays]:
            """The column in hand heads a queue of rows, and then joins its end."""
            (rows, gradients), (k, gram, precision, held, before) = carry, column[:5]
            gradient = lax.dynamic_index_in_dim(
                gradients, k, 0, False, allow_negative_indices=False
            )
            linear = gradient @ self.splines + held
            row, acceptance = draw_on_sphere(rows[1:], rows[0], precision, linear, *column[5:])
            after = self.splines @ row
            gradients -= gram * (after - before)[None]
            return (jnp.concatenate([rows[1:], row[None]]), gradients), (after, acceptance)

        index = jnp.arange(self.factors)
        columns = index, ordered(gram, (0, 1)), *map(ordered, (precision, level * start, basis.T))
        draws = noise.normal(start.shape), noise.normal(index.shape), noise.uniform(index.shape)
        queue: Arrays = ordered(start), ordered(gradient)
        _, (moved, acceptance) = scan(update, queue, (*columns, *draws))
        return ordered(moved).T, acceptance.mean()
