"""The carry-over from each place's last season, in one horseshoe with any other predictors."""

from typing import Self

import numpy as np

from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.terms.seasonal.predictors.effects import Effects
from jaxfts.terms.seasonal.predictors.last_season import PARTS, LastSeason


class CarryOver(LastSeason, Effects):
    dim = "part"

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        rule = cls(predictors=None, units=np.ones(len(PARTS)), family=inputs.family)
        return rule.replace(predictors=inputs.padded(rule.history(seasons_of(inputs.curves))))
