"""Constants taken from the data so that no result depends on the user's units."""

import json
from dataclasses import dataclass, field, fields

import numpy as np

# A chain amplifies rounding error, so scaled inputs are snapped to this grid: a change of units
# then gives the very same draws. The grid is far finer than anything counts can resolve.
_GRID = 2.0**-20
_BACKFITTING_ROUNDS = 25


@dataclass(frozen=True)
class Scaling:
    """Attributes:
    level: added to log E so that the mean observed log rate is zero; () or (places,). For the
        binomial family it centres the logit, and exposure plays no part.
    root_scale: the standard deviation of √(Z/E), which the Gaussian family divides by, or of
        the normal family's values; () or (places,). One for the other families.
    predictor_centre, predictor_scale: each predictor's mean and standard deviation, (p,).
    uses_exposure: whether log E is part of the offset.
    carry_over: the number of the carry-over's definition, which a saved fit keeps.
    origin: the mean that the normal family subtracts, () or (places,). Zero for the others.
    drops_season: whether the preset does without its seasonal term, which a saved fit keeps too.
    """

    level: np.ndarray
    root_scale: np.ndarray
    predictor_centre: np.ndarray
    predictor_scale: np.ndarray
    uses_exposure: bool
    carry_over: int = 2
    origin: np.ndarray = field(default_factory=lambda: np.zeros(()))
    drops_season: bool = False

    def offset(self, exposure: np.ndarray) -> np.ndarray:
        """What is added to μ(τ), for exposure of any shape that leads with the places, if any."""
        exposure = np.asarray(exposure, dtype=float)
        level = self.level.reshape(self.level.shape + (1,) * (exposure.ndim - self.level.ndim))
        return snap(level + (np.log(exposure) if self.uses_exposure else np.zeros_like(exposure)))

    def standardise(self, predictors: np.ndarray) -> np.ndarray:
        return snap((predictors - self.predictor_centre) / self.predictor_scale)

    def to_json(self) -> str:
        optional = {"origin": self.origin.any(), "drops_season": self.drops_season}
        names = (each.name for each in fields(self) if optional.get(each.name, True))
        return json.dumps({name: np.asarray(getattr(self, name)).tolist() for name in names})

    @classmethod
    def from_dict(cls, stored: dict) -> "Scaling":
        """The inverse of ``to_json``, once that is parsed."""
        arrays: dict = {k: np.array(x, float) for k, x in stored.items() if not isinstance(x, int)}
        return cls(**(stored | arrays))


def snap(values: np.ndarray) -> np.ndarray:
    return np.round(values / _GRID) * _GRID


def observed_mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean of the observed values, and zero where there are none."""
    seen = np.isfinite(values).sum(axis=axis, keepdims=True)
    return np.nansum(values, axis=axis, keepdims=True) / np.maximum(seen, 1)


def levels(log_rate: np.ndarray) -> np.ndarray:
    """Each place's mean log rate, allowing for which cells it reported.

    A new place seen only in the off-season would otherwise get too low a level. Place effects are
    fitted beside an effect of each cell that the places share; one place gets its plain mean.
    """
    level = observed_mean(log_rate, (1, 2))
    for _ in range(_BACKFITTING_ROUNDS):
        level = observed_mean(log_rate - observed_mean(log_rate - level, 0), (1, 2))
    seen = np.isfinite(log_rate).any(axis=(1, 2))
    return np.where(seen, level.ravel(), level.ravel()[seen].mean())
