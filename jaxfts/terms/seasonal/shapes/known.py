"""Seasonal shapes that are not learned: the user's, which need not be orthonormal, or harmonics."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jaxfts.model.charts import Offer, Stage
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.observation.noise_scale import season_scales
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import Constant
from jaxfts.model.problem import Problem, RoughFit, Site
from jaxfts.numerics.harmonics import harmonics
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.shapes.basis import Basis

_DEFAULT_HARMONICS = 3  # a level, and one wave's size and timing


class KnownBasis(Basis):
    """Given shapes. A position and a fit hold them all the same, as a constant."""

    shapes: Any  # F, (m, K)
    inverse: Any  # its pseudo-inverse, (K, m)
    gram_bound: Any  # the diagonal of a diagonal D ⪰ F'F, (K,)
    gram_slack: Any  # R with RR' = D - F'F, (K, K)

    @classmethod
    def of(cls, inputs: Inputs, given: np.ndarray | str, factors: int | None) -> Self:
        points = inputs.curves.points
        basis = _harmonic(points, factors) if isinstance(given, str) else given
        if len(basis) != len(points):
            raise ValueError(
                f"basis has {len(basis)} rows but a season has {len(points)} points; give one row "
                "to a point."
            )
        norms = np.linalg.norm(basis, axis=0)
        values, vectors = np.linalg.eigh((basis / norms).T @ (basis / norms))
        slack = norms[:, None] * vectors * np.sqrt(values[-1] - values)
        return cls(basis.shape[1], basis, np.linalg.pinv(basis), values[-1] * norms**2, slack)

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("basis", ("point", "factor"))]

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site("basis", Constant(self.shapes))

    def charts(self, problem: Problem) -> list[Offer]:
        return [Offer("basis", Stage.SHAPES, ["basis"], None)]

    def fitted(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.shapes, curves @ self.inverse.T

    def project(self, curves: Array, position: Position) -> Array:
        return curves @ self.inverse.T

    def check(self, basis: np.ndarray, tolerance: float) -> None:
        if np.abs(basis - self.shapes).max() > tolerance * np.abs(self.shapes).max():
            raise ValueError("basis differs from the model's known basis; leave it out.")

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {"basis": self.shapes}

    def separate(
        self, noise: Noise, position: Position, projection: Array, weight: Array
    ) -> tuple[Array, Array]:
        """An auxiliary Gaussian with precision D - F'F raises the information to a diagonal D."""
        jitter = season_scales(position)[..., None] * noise.normal(projection.shape)
        slack, bound = position["beta"] @ self.gram_slack + jitter, self.gram_bound[None, None]
        return (projection + slack @ self.gram_slack.T) / bound, weight * bound


def _harmonic(points: np.ndarray, factors: int | None) -> np.ndarray:
    """Each shape has a length of one, as a learned one has."""
    factors = factors or min(_DEFAULT_HARMONICS, len(points))
    if factors > len(points):
        raise ValueError(
            f"`factors={factors}` is more than a season of {len(points)} points can carry; use at "
            f"most {len(points)}."
        )
    shapes = harmonics(points, factors)
    return shapes / np.linalg.norm(shapes, axis=0)
