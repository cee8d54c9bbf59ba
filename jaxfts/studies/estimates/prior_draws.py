"""A calibration's replicates: parameters from the prior, and data from them, in one design."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxfts.assembly import Model
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.assembly.checks import check_fittable
from jaxfts.data.curves import Curves
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.inputs.seasons import Season, seasons_of
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Problem
from jaxfts.model.schema import Schema
from jaxfts.model.simulation import draw_prior

# The priors' long tails give counts that no number holds. A data set is drawn again if it has one
# above this, or above so many times the design's largest. That is a condition on the data alone,
# which leaves each posterior as it is.
_LARGEST_COUNT, _HEADROOM = 1e6, 100
_AT_A_TIME, _ROUNDS = 8, 25  # several learned bases cost no more to draw than one


class PriorDraw(NamedTuple):
    """A data set, its parameters as one chain of one draw, and how many were rejected before it."""

    data: Curves
    parameters: Draws
    redrawn: int


@dataclass(frozen=True)
class _GappedSeason(Season):
    """A season without the counts that a fit will not see, so that no carry-over uses them."""

    gaps: np.ndarray = field(kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.where(self.gaps, np.nan, self.values))


@dataclass(frozen=True)
class Design:
    """The user's data, of whose counts only the gaps and the scaling constants are used."""

    data: Curves
    model: Model

    def __post_init__(self) -> None:
        check_fittable(self.data, self.model)
        if self.model.family == "gaussian":
            raise ValueError(
                "The Gaussian family cannot be calibrated: it takes a count's square root to be "
                "normal, which no counts are. Score it with parameter_study."
            )

    @cached_property
    def scaling(self) -> Scaling:
        return scaling_for(self.data, self.model)

    @property
    def problem(self) -> Problem:
        return assemble(self.data, self.model, self.scaling)

    def draw(self, rng: np.random.Generator) -> PriorDraw:
        problem, seen = self.problem, np.isfinite(self.data.values)
        schema = Schema.of(problem, self.data)
        seasons: list[Season] = [
            _GappedSeason(**vars(each), gaps=np.isnan(each.values))
            for each in seasons_of(self.data)
        ]
        largest = max(_LARGEST_COUNT, _HEADROOM * np.abs(self.data.values[seen]).max())
        # Trials that the family does not use put no bound on its counts.
        trials = self.data.trials if problem.one(ObservationModel).uses_trials else None
        for turn in range(_ROUNDS):
            drawn, counts = draw_prior(rng, problem, self.scaling, seasons, _AT_A_TIME)
            for lane, values in enumerate(counts.reshape(-1, *seen.shape)):
                if 0 < np.abs(values[seen]).max() <= largest:  # a fit refuses zeros alone
                    parameters = {
                        name: each[lane].reshape(1, 1, *schema.shape(name))
                        for name, each in drawn.items()
                        if not schema.parameters[name].latent
                    }
                    data = self.data.replace(values=np.where(seen, values, np.nan), trials=trials)
                    return PriorDraw(data, parameters, turn * _AT_A_TIME + lane)
        raise ValueError(
            f"{_ROUNDS * _AT_A_TIME} data sets from the prior were all zeros, or had a count above "
            f"{largest:g}: give narrower priors, and check them with simulate_prior."
        )
