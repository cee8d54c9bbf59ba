"""What a peer is given, and how its draws are collected."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxfts.benchmarking.peers.splines import Splines, thin_plate

Draw = dict[str, np.ndarray | float]
# Draws along the first axis. ``elapsed`` is the time at which each was ready, warm-up included.
Chain = dict[str, np.ndarray]
# It runs one chain for some seconds, or until it has some draws, whichever comes first.
Sampler = Callable[[float, int], Chain]

REPORTED = ("r", "sigma_eps", "nu", "mu", "phi", "sigma_eta", "log_mean")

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

    def as_data(self) -> dict[str, Any]:
        """Plain numbers and lists, by the names in nb_fts.stan. Indices start at one."""
        (n, m), (basis, penalty) = self.counts.shape, self.splines
        data = {"n": n, "m": m, "L": len(penalty), "K": self.factors} | self.priors._asdict()
        data |= {"counts": np.nan_to_num(self.counts).astype(int), "observed": 1 * self.observed}
        data |= {"log_offset": self.offset, "splines": basis, "penalty": penalty}
        data |= {"n_targets": len(self.targets), "targets": self.targets + 1}
        return {name: np.asarray(value).tolist() for name, value in data.items()}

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
    chain: Iterator[Draw], seconds: float, draws: int, *, warmup: int, thin: int = 1
) -> Chain:
    """Stack the draws after warm-up, until there are ``draws`` or the ``seconds`` are spent."""
    start = time.perf_counter()
    kept: list[Draw] = []
    for sweep, draw in enumerate(chain, 1 - warmup):
        elapsed = time.perf_counter() - start
        if sweep > 0 and sweep % thin == 0:
            kept.append({**draw, "elapsed": elapsed})
        if len(kept) == draws or elapsed > seconds:
            break
    return {name: np.array([each[name] for each in kept]) for name in (*draw, "elapsed")}


def after_warmup(chain: Chain, warmup: int, seconds: float) -> Chain:
    """For a NUTS that times only the whole run: each draw's share is that of its leapfrog steps."""
    work = chain["leapfrogs"].cumsum()
    timed = chain | {"elapsed": seconds * work / work.max(initial=1)}
    return {name: values[warmup:] for name, values in timed.items()}
