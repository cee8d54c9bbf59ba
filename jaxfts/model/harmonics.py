"""Periodic functions of the position in a season."""

import numpy as np


def harmonics(points: np.ndarray, count: int) -> np.ndarray:
    """The first of 1, cos x, sin x, cos 2x, ..., where x goes once round in a season."""
    if points.ndim > 1:
        raise ValueError(
            "Harmonics need points on a line, and these lie in a plane; use Model(), whose basis "
            "is learned."
        )
    angle = 2 * np.pi * (1 - 1 / len(points)) * (points - points.min()) / np.ptp(points)
    index = np.arange(count)
    phase = angle[:, None] * ((index + 1) // 2)
    return np.where((index % 2 == 1) | (index == 0), np.cos(phase), np.sin(phase))
