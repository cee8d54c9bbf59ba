"""All that a forecast, a summary or a plot needs of a fit."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from jaxfts.assembly import Model
from jaxfts.assembly.building import assemble
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Problem
from jaxfts.model.schema import Schema
from jaxfts.model.simulation import Path
from jaxfts.sampling.lengthening import Goal
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis


@dataclass(frozen=True, eq=False)
class Posterior:
    """Labelled draws, with what gave them.

    Attributes:
        draws: the parameters by their public names, (chain, draw, ...), with the factors matched.
        sample_stats: what the sampler recorded of each draw.
        goal: what the run was to reach, if it had no fixed length.
    """

    data: Curves
    model: Model
    settings: Settings
    scaling: Scaling
    draws: xr.Dataset
    sample_stats: xr.Dataset
    goal: Goal | None = None

    @property
    def point_labels(self) -> np.ndarray:
        """The points, as integers if they are whole, so that week 14 is not shown as 14.0."""
        points = self.draws["point"].values
        return points.astype(int) if (points == np.round(points)).all() else points

    def generator(self, seed: int | None) -> np.random.Generator:
        """The source of predictive noise: from `seed`, or else from the fit's seed and counts."""
        if seed is not None:
            return np.random.default_rng(whole_number("seed", seed, least=0))
        # Fits of different data often share a seed. Shared noise would widen their forecasts' sum.
        # Real values are read without their units, and with no sign on a zero.
        values = self.data.values if self.data.integer else self.problem.data.counts + 0.0
        counts = zlib.crc32(np.nan_to_num(values, nan=-1).tobytes())
        return np.random.default_rng([abs(self.settings.seed), counts])

    @cached_property
    def problem(self) -> Problem:
        return assemble(self.data, self.model, self.scaling)

    @property
    def family(self) -> ObservationModel:
        return self.problem.one(ObservationModel)

    @property
    def learns_basis(self) -> bool:
        return bool(self.problem.all(LearnedBasis))

    def require_season(self, what: str) -> None:
        if "basis" not in self.draws:
            raise ValueError(
                f"this model has no seasonal term, and so no {what}: add jaxfts.terms.Seasonal() "
                'to its terms, or see fit.plot("parts")'
            )

    @property
    def count(self) -> int:
        """Of the draws, in all the chains."""
        return self.draws.sizes["chain"] * self.draws.sizes["draw"]

    @cached_property
    def arrays(self) -> Draws:
        """The draws as the model's components take them: with an axis of places even for one."""
        named = {str(name): variable.values for name, variable in self.draws.items()}
        parameters = self.problem.parameters()
        return Schema.of(self.problem, self.data).with_places(
            {name: values for name, values in named.items() if name in parameters}
        )

    def path(self, rng: np.random.Generator | None) -> Path:
        """Each draw's values in the data's last season, ready to go on from there."""
        path = Path(self.problem, self.scaling, self.arrays, rng)
        path.enter(seasons_of(self.data)[-1])
        return path
