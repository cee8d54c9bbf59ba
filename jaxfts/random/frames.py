"""Orthonormal frames that lean towards smooth columns, in NumPy."""

import numpy as np

# Turns of each column per draw of the frame. The tests compare the result with importance sampling.
_FRAME_SWEEPS = 150


def draw_frames(
    rng: np.random.Generator, penalty: np.ndarray, shape: float, *, draws: int, factors: int
) -> np.ndarray:
    """Frames Ψ, (draws, L, K): uniform, tilted by ∏ (ψ_k' diag(penalty) ψ_k)^(-shape).

    There is no direct sampler, so each draw ends its own Metropolis chain, which turns one column
    at a time towards a fresh direction or towards another column.
    """

    def log_tilt(column: np.ndarray) -> np.ndarray:
        return -shape * np.log(column**2 @ penalty)

    def angles() -> tuple[np.ndarray, np.ndarray]:
        angle = rng.normal(size=(draws, 1)) * 10 ** rng.uniform(-2, 0.3, (draws, 1))
        return np.cos(angle), np.sin(angle)

    def accepts(log_ratio: np.ndarray) -> np.ndarray:
        return (-rng.exponential(size=draws) < log_ratio)[:, None]

    smooth_noise = rng.normal(size=(draws, len(penalty), factors)) / np.sqrt(1 + penalty)[:, None]
    frames = np.linalg.qr(smooth_noise).Q * rng.choice([-1, 1], (draws, 1, factors))
    for sweep in range(_FRAME_SWEEPS):
        for k in range(factors):
            column, others = frames[:, :, k], np.delete(frames, k, axis=2)
            proposal, log_ratio = _propose_column(rng, column, others, penalty, shape)
            frames[:, :, k] = column = np.where(accepts(log_ratio), proposal, column)
            if factors > 1:
                j = (k + 1 + sweep % (factors - 1)) % factors
                partner, (cos, sin) = frames[:, :, j], angles()
                turned = cos * column + sin * partner, cos * partner - sin * column
                gain = sum(map(log_tilt, turned)) - log_tilt(column) - log_tilt(partner)
                taken = accepts(gain)
                frames[:, :, k] = np.where(taken, turned[0], column)
                frames[:, :, j] = np.where(taken, turned[1], partner)
    return frames


def _propose_column(
    rng: np.random.Generator,
    column: np.ndarray,
    others: np.ndarray,
    penalty: np.ndarray,
    shape: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw λ, then propose from the angular Gaussian that envelops exp(-λ ψ'Ωψ / 2)."""
    smoothing = rng.gamma(shape, 2 / (column**2 @ penalty))[:, None]
    free = others.shape[1] - others.shape[2]
    variance = 1 / (smoothing * penalty + 2)
    point = rng.normal(0, np.sqrt(variance))
    spread = variance[:, :, None] * others
    excess = np.linalg.solve(others.mT @ spread, others.mT @ point[:, :, None])
    point -= (spread @ excess)[:, :, 0]
    proposal = point / np.linalg.norm(point, axis=1, keepdims=True)

    def log_weight(direction: np.ndarray) -> np.ndarray:
        energy = (direction**2 / variance).sum(axis=1)
        return free / 2 * np.log(energy) - energy / 2

    return proposal, log_weight(proposal) - log_weight(column)
