"""Low-rank thin-plate splines in one dimension, from the formulas in docs/model.md."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth, svd


class Splines(NamedTuple):
    basis: np.ndarray  # B, (m, L), with B'B = I
    penalty: np.ndarray  # the diagonal of Ω: zero for the two straight lines, then one and upwards

    @property
    def smoothing_shape(self) -> float:
        """The shape of λ_k given ψ_k."""
        return (len(self.penalty) - 3) / 2


def thin_plate(points: np.ndarray) -> Splines:
    """The span of 1, τ and |τ - κ|³. Cubics with coefficients u cost u'|C|u, for C = |κ - κ'|³."""
    tau = (points - points.min()) / np.ptp(points)
    count = min(max(20, min(math.ceil(len(tau) / 4), 150)), len(tau) - 2)
    knots = np.quantile(tau, np.arange(1, count + 1) / (count + 1))
    directions, costs, _ = svd(np.abs(knots[:, None] - knots) ** 3)
    unit_cost = np.abs(tau[:, None] - knots) ** 3 @ directions / np.sqrt(costs)

    # Straight lines are free, so only the rest of each cubic counts. Along a principal direction
    # of that rest, a unit of cost buys a curve whose norm is the singular value.
    lines = np.vander(tau, 2)
    rest = null_space(lines.T)
    curves, norms, _ = svd(rest.T @ unit_cost, full_matrices=False)
    return Splines(
        np.hstack([orth(lines), rest @ curves]), np.append([0, 0], (norms[0] / norms) ** 2)
    )
