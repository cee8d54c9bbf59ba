"""What a peer is given, and how its draws are collected."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from benchmarks.peers.splines import Splines, thin_plate

Draw = dict[str, np.ndarray | float]

_FILLING_ROUNDS = 20
_START_JITTER = 0.1  # sets chains apart without moving them out of the data's reach
_ROUGHEST_START = 1e3  # splines rougher than this start shrunk towards zero


class Priors(NamedTuple):
    """The hyperparameters, by their names in docs/model.md."""

    dispersion_scale: float
    dispersion_max: float
    noise_scale: float
    phi_a: float
    phi_b: float
    nu_min: float
    nu_max: float
    shrinkage_shape: float
    shrinkage_rate: float
    roughness_floor: float


@dataclass(frozen=True, eq=False)
class Problem:
    """One place's counts and exposure, (n, m), with NaN for a count that is not observed."""

    counts: np.ndarray
    exposure: np.ndarray
    points: np.ndarray
    targets: np.ndarray  # the indices of the last season's points to forecast
    priors: Priors
    factors: int

    @cached_property
    def splines(self) -> Splines:
        return thin_plate(self.points)

    @cached_property
    def offset(self) -> np.ndarray:
        """log E, plus the constant that makes the mean of log(Z + ½) less the offset zero."""
        return np.log(self.exposure) + np.nanmean(np.log((self.counts + 0.5) / self.exposure))

    @property
    def observed(self) -> np.ndarray:
        return np.isfinite(self.counts)

    def log_rates(self) -> np.ndarray:
        """log(Z + ½) less the offset, with gaps filled from the two leading components."""
        raw = np.log(self.counts + 0.5) - self.offset
        filled = np.nan_to_num(raw)
        for _ in range(_FILLING_ROUNDS):
            left, strength, right = np.linalg.svd(filled, full_matrices=False)
            filled = np.where(self.observed, raw, (left[:, :2] * strength[:2]) @ right[:2])
        return filled

    def start(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Ψ and β from the principal components of the smoothed log rates."""
        rates = self.log_rates() + rng.normal(0, _START_JITTER, self.counts.shape)
        smooth = rates @ self.splines.basis / (1 + self.splines.penalty / _ROUGHEST_START)
        frame = np.linalg.svd(smooth).Vh[: self.factors].T
        return frame, smooth @ frame


def collect(
    chain: Iterator[Draw], *, warmup: int, draws: int, thin: int = 1, seconds: float = math.inf
) -> dict[str, np.ndarray]:
    """Stack the draws after warm-up, stopping early once ``seconds`` are spent after warm-up.

    ``elapsed`` is the time at which each draw was ready, warm-up included.
    """
    start = time.perf_counter()
    kept: list[Draw] = []
    for draw in islice(chain, warmup + thin - 1, warmup + thin * draws, thin):
        kept.append({**draw, "elapsed": time.perf_counter() - start})
        if kept[-1]["elapsed"] - kept[0]["elapsed"] > seconds:
            break
    return {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
