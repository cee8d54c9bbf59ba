"""A season as a circle."""

import numpy as np


def phases(points: np.ndarray) -> np.ndarray:
    """How far round the season each point lies, from zero to a mean step short of one."""
    if points.ndim > 1:
        raise ValueError(
            "A periodic curve needs points on a line, and these lie in a plane; use Model(), whose "
            "basis is learned."
        )
    return (1 - 1 / len(points)) * (points - points.min()) / np.ptp(points)


def harmonics(points: np.ndarray, count: int) -> np.ndarray:
    """The first of 1, cos x, sin x, cos 2x, ..., where x goes once round in a season."""
    index = np.arange(count)
    angle = 2 * np.pi * phases(points)[:, None] * ((index + 1) // 2)
    return np.where((index % 2 == 1) | (index == 0), np.cos(angle), np.sin(angle))
