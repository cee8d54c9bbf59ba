"""Orthonormal frames that lean towards smooth columns.

A frame Ψ, (L, K), is uniform, tilted by ∏ (ψ_k' diag(penalty) ψ_k)^(-shape). There is no direct
sampler, so each draw ends its own Metropolis chain, which turns one column at a time towards a
fresh direction or towards another column. The chain's step serves NumPy and JAX alike.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Turns of each column per draw of the frame. The tests compare the result with importance sampling.
_FRAME_SWEEPS = 150


class _Variates(NamedTuple):
    """Those of one turn, after any axes of draws."""

    gamma: Any  # (1,), with the tilt's shape
    normal: Any  # (L + 1,)
    uniform: Any  # (3,)


def draw_frames(
    rng: np.random.Generator, penalty: np.ndarray, shape: float, *, draws: int, factors: int
) -> np.ndarray:
    """So many frames, (draws, L, K), in NumPy."""
    size = len(penalty)
    frames = _start(rng.normal(size=(draws, size + 1, factors)), penalty)
    for partner in _partners(factors):
        normal, uniform = rng.normal(size=(draws, size + 1)), rng.random((draws, 3))
        variates = _Variates(rng.gamma(shape, size=(draws, 1)), normal, uniform)
        frames = _turn(frames, partner, variates, penalty, shape)
    return frames


def draw_frame(key: Array, penalty: Array, shape: Array, factors: int) -> Array:
    """One frame, in JAX."""
    keys, size, dtype = jax.random.split(key, 4), len(penalty), penalty.dtype
    turns = len(partners := _partners(factors))
    variates = _Variates(
        jax.random.gamma(keys[0], shape, (turns, 1), dtype),
        jax.random.normal(keys[1], (turns, size + 1), dtype),
        jax.random.uniform(keys[2], (turns, 3), dtype),
    )

    def turn(frame: Array, given: tuple[Any, _Variates]) -> tuple[Array, None]:
        return _turn(frame, *given, penalty, shape), None

    start = _start(jax.random.normal(keys[3], (size + 1, factors), dtype), penalty)
    return lax.scan(turn, start, (jnp.asarray(partners), variates))[0]


def _partners(factors: int) -> np.ndarray:
    """For each turn, a mask of the later column towards which the first one turns."""
    sweeps = np.arange(_FRAME_SWEEPS * factors) // factors
    return sweeps[:, None] % max(factors - 1, 1) == np.arange(factors - 1)


def _start(normal: Any, penalty: Any) -> Any:
    xp = normal.__array_namespace__()
    smooth = normal[..., 1:, :] / xp.sqrt(1 + penalty)[:, None]
    return xp.linalg.qr(smooth)[0] * xp.sign(normal[..., :1, :])


def _turn(frames: Any, partner: Any, variates: _Variates, penalty: Any, shape: Any) -> Any:
    """Two Metropolis steps of the first column, which then becomes the last."""
    xp, column, others = frames.__array_namespace__(), frames[..., 0], frames[..., 1:]
    first, second, size = (variates.uniform[..., i : i + 1] for i in range(3))
    proposal, log_ratio = _propose_column(column, others, variates, penalty)
    column = xp.where(xp.log(first) < log_ratio, proposal, column)

    def log_tilt(column: Any) -> Any:
        return -shape * xp.log(column**2 @ penalty)[..., None]

    if others.shape[-1]:
        other = (others * partner).sum(axis=-1)
        angle = variates.normal[..., :1] * 10 ** (2.3 * size - 2)
        cos, sin = xp.cos(angle), xp.sin(angle)
        turned = cos * column + sin * other, cos * other - sin * column
        taken = xp.log(second) < sum(map(log_tilt, turned)) - log_tilt(column) - log_tilt(other)
        column = xp.where(taken, turned[0], column)
        others = xp.where(taken[..., None] & partner, turned[1][..., None], others)
    return xp.concatenate([others, column[..., None]], axis=-1)


def _propose_column(column: Any, others: Any, variates: _Variates, penalty: Any) -> tuple[Any, Any]:
    """Draw λ, then propose from the angular Gaussian that envelops exp(-λ ψ'Ωψ / 2)."""
    xp, free = column.__array_namespace__(), others.shape[-2] - others.shape[-1]
    variance = 1 / (2 * variates.gamma / (column**2 @ penalty)[..., None] * penalty + 2)
    point = xp.sqrt(variance) * variates.normal[..., 1:]
    spread = variance[..., None] * others
    point -= (spread @ xp.linalg.solve(others.mT @ spread, others.mT @ point[..., None]))[..., 0]
    proposal = point / xp.linalg.norm(point, axis=-1, keepdims=True)

    def log_weight(direction: Any) -> Any:
        energy = (direction**2 / variance).sum(axis=-1, keepdims=True)
        return free / 2 * xp.log(energy) - energy / 2

    return proposal, log_weight(proposal) - log_weight(column)
