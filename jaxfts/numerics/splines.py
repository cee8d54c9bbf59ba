"""Low-rank thin-plate splines, orthonormal at the points and with a diagonal penalty."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# Directions this much weaker than the strongest are rounding error, as when points nearly coincide.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class ThinPlate:
    """The splines b(τ) of the paper's section 2.2, so that a seasonal shape is f = Bψ.

    Attributes:
        basis: B, (points, L), with B'B = I.
        penalty: the diagonal of Ω, (L,), ascending. It is zero for the D + 1 linear functions and
            scaled to be one for the smoothest of the others.
    """

    basis: np.ndarray
    penalty: np.ndarray
    _low: np.ndarray
    _span: np.ndarray
    _knots: np.ndarray
    _to_basis: np.ndarray

    @classmethod
    def at(cls, points: ArrayLike) -> "ThinPlate":
        """Build the splines for points of shape (m,) or (m, D)."""
        points = _as_columns(points)
        low, span = points.min(axis=0), np.ptp(points, axis=0)
        span = np.where(span > 0, span, 1.0)
        unit = (points - low) / span
        linear = unit.shape[1] + 1
        knots = _place_knots(unit)

        raw = _raw_columns(unit, knots)
        if np.linalg.matrix_rank(raw[:, :linear]) < linear:
            raise ValueError(
                f"The points don't span their {linear - 1} dimension(s); drop the columns of "
                "points that are constant or follow from the others."
            )
        flat, triangle = np.linalg.qr(raw[:, :linear])

        # Whitening by |kernel|^(-1/2) makes the penalty the identity on the radial coefficients
        # (Crainiceanu, Ruppert and Wand), so one SVD both orthonormalises and diagonalises.
        values, vectors = np.linalg.eigh(_radial(knots, knots))
        strong = np.abs(values) > _RANK_TOLERANCE * np.abs(values).max()
        whiten = vectors[:, strong] / np.sqrt(np.abs(values[strong]))
        radial = raw[:, linear:] @ whiten
        overlap = flat.T @ radial
        _, strength, right = np.linalg.svd(radial - flat @ overlap, full_matrices=False)
        strong = strength > math.sqrt(_RANK_TOLERANCE) * strength[0] / 100
        curved = right[strong].T / strength[strong]

        to_flat = np.linalg.inv(triangle)
        to_basis = np.block(
            [
                [to_flat, -to_flat @ overlap @ curved],
                [np.zeros((len(knots), linear)), whiten @ curved],
            ]
        )
        # The roughest columns lose digits to cancellation; one more QR restores B'B = I.
        basis, repair = np.linalg.qr(raw @ to_basis)
        penalty = np.concatenate([np.zeros(linear), (strength[0] / strength[strong]) ** 2])
        return cls(basis, penalty, low, span, knots, to_basis @ np.linalg.inv(repair))

    @property
    def smoothing_shape(self) -> float:
        """s in λ_k | ψ_k ~ Gamma(s, ψ_k'Ωψ_k / 2): (L - 3) / 2 in one dimension.

        It follows from a flat prior on λ^(-1/2), and is the largest half-integer for which the
        prior is proper on the sphere. Very short seasons get 1/2, the least that is a gamma shape.
        """
        return max(int(np.count_nonzero(self.penalty)) - 1, 1) / 2

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """b(τ) at other points, as (points, L)."""
        points = _as_columns(points)
        if points.shape[1] != len(self._low):
            raise ValueError(
                f"points must have {len(self._low)} coordinate(s) each, not {points.shape[1]}."
            )
        return _raw_columns((points - self._low) / self._span, self._knots) @ self._to_basis


def _as_columns(points: ArrayLike) -> np.ndarray:
    points = np.asarray(points, dtype=float)
    return points.reshape(len(points), -1)


def _place_knots(unit: np.ndarray) -> np.ndarray:
    """Quantiles in one dimension, and a greedy space-filling subset of the points in more."""
    count, dimensions = unit.shape
    wanted = max(20, min(math.ceil(count / 4), 150))
    wanted = min(wanted, count - dimensions - 1)  # so that L <= m
    if wanted < 2:
        raise ValueError(
            f"Learning seasonal shapes needs at least {dimensions + 3} points in a season, and "
            f"there are {count}; use shorter periods (in Python, Model(basis=...) takes known "
            "shapes)."
        )
    if dimensions == 1:
        return np.quantile(unit, np.linspace(0, 1, wanted + 2)[1:-1], axis=0)
    chosen = [int(np.argmin(np.linalg.norm(unit - unit.mean(axis=0), axis=1)))]
    gap = np.full(count, np.inf)
    while len(chosen) < wanted:
        gap = np.minimum(gap, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
        chosen.append(int(np.argmax(gap.round(9))))  # rounded, so that ties fall alike everywhere
    return unit[chosen]


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    distance = np.linalg.norm(points[:, None] - knots[None], axis=-1)
    if points.shape[1] == 1:
        return distance**3
    return distance**2 * np.log(np.where(distance > 0, distance, 1.0))


def _raw_columns(unit: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(unit)), unit, _radial(unit, knots)])
