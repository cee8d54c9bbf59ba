"""What a place's last season says of its next one, as three predictors."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.effects import Effects
from jaxfts.model.family import family_class
from jaxfts.model.inputs import Inputs, Season, seasons_of
from jaxfts.model.parameters import Draws
from jaxfts.model.scaling import observed_mean, snap

PARTS = ("early", "middle", "late")  # a season's first half, next third and last sixth


def by_part(cells: np.ndarray) -> np.ndarray:
    """The mean over each part of a season. A part with no counts gives zero."""
    points = cells.shape[-1]
    parts = np.split(cells, [points // 2, points - round(points / 6)], axis=-1)
    return snap(np.concatenate([observed_mean(part, -1) for part in parts], axis=-1))


class CarryOver(Effects):
    name, dim = "carry_over", "part"
    reads_counts = True
    definition: ClassVar[int] = 2
    link: Callable[..., np.ndarray] = eqx.field(static=True)
    root_scale: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if not inputs.has_carry_over or inputs.scaling.carry_over != cls.definition:
            return None
        return cls.fitted_to(inputs)

    @classmethod
    def fitted_to(cls, inputs: Inputs) -> Self:
        link = family_class(inputs.model.family).link
        rule = cls(None, np.ones(len(PARTS)), link, inputs.scaling.root_scale)
        return rule.replace(predictors=inputs.padded(rule.history(seasons_of(inputs.curves))))

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {self.dim: list(PARTS)}

    def linked(self, season: Season) -> np.ndarray:
        """A season's counts on the scale of the smooth curve, but for each place's level."""
        return self.link(season.values, season.exposure, season.trials) / self.root_scale[:, None]

    def summarise(self, last: Season) -> np.ndarray:
        """The predictors that a season gives the next, (..., places, 3)."""
        return by_part(self.linked(last) - observed_mean(self.linked(last), -2))

    def of_season(self, season: Season) -> np.ndarray:
        if season.previous is None:
            return np.zeros((len(self.root_scale), len(PARTS)))
        return self.summarise(season.previous)

    def history(self, seasons: list[Season]) -> np.ndarray:
        """Each season's predictors, (..., places, seasons, 3)."""
        return np.stack(np.broadcast_arrays(*map(self.of_season, seasons)), axis=-2)

    def step(self, draws: Draws, season: Season) -> np.ndarray:
        return self.of_season(season) @ draws[self.name]
