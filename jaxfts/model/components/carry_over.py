"""The carry-over from each place's last season, in one horseshoe with any other predictors."""

from typing import Self

import numpy as np

from jaxfts.model.effects import Effects
from jaxfts.model.inputs import Inputs, seasons_of
from jaxfts.model.last_season import PARTS, LastSeason
from jaxfts.model.observation import family_class


class CarryOver(LastSeason, Effects):
    dim = "part"

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if inputs.carry_over != "learned":
            return None
        rule = cls(
            predictors=None, units=np.ones(len(PARTS)), family=family_class(inputs.model.family)
        )
        return rule.replace(predictors=inputs.padded(rule.history(seasons_of(inputs.curves))))
