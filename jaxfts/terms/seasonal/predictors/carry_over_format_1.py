"""The carry-over of fits that were first saved in format 1, which keep it when they are extended.

Its predictors are centred on each place's mean over all the seasons but the last. That mean holds
later counts, so no new fit uses it.
"""

from typing import Any, Self

import numpy as np

from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import observed_mean, snap
from jaxfts.model.inputs.seasons import Season, seasons_of
from jaxfts.terms.seasonal.predictors.carry_over import CarryOver
from jaxfts.terms.seasonal.predictors.last_season import by_part, linked

_LEAST_SCALE = 1e-3  # keeps a part that never varies from being scaled up to look as if it did


class CarryOverFormat1(CarryOver):
    root_scale: Any
    level: Any
    profile: Any  # each place's usual value at each point, (places, points)

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        seasons, scaling = seasons_of(inputs.curves), inputs.scaling
        constants = scaling.root_scale[:, None], scaling.level[:, None]
        rule = cls(None, None, inputs.family, *constants, None)
        rule = rule.replace(profile=_profile(np.stack([rule.rough(x) for x in seasons[:-1]])))
        history = rule.history(seasons)
        units = np.maximum(np.sqrt(np.mean(history**2, axis=(0, 1))), _LEAST_SCALE)
        return rule.replace(predictors=inputs.padded(snap(history / units)), units=units)

    def rough(self, season: Season) -> np.ndarray:
        """A season's counts on the scale of the smooth curve."""
        return linked(self.family, season) / self.root_scale - self.level

    def summarise(self, last: Season) -> np.ndarray:
        return by_part(self.rough(last) - self.profile, late=round(len(last.exists) / 6))


def _profile(rough: np.ndarray) -> np.ndarray:
    """The mean over seasons. A place's gaps take all places' mean, or nearby points'."""
    seen, points = np.isfinite(rough).any(axis=0), np.arange(rough.shape[-1])
    known = seen.any(axis=0)
    common = np.interp(points, points[known], observed_mean(rough, (0, 1)).ravel()[known])
    return np.where(seen, observed_mean(rough, 0)[0], common)
