"""All that a forecast, a summary or a plot needs of a fit."""

import zlib
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model import Model
from jaxfts.model.scaling import Scaling
from jaxfts.sampling.run import Settings


@dataclass(frozen=True, eq=False)
class Posterior:
    """Labelled draws, with what gave them.

    Attributes:
        draws: the parameters by their public names, (chain, draw, ...), with the factors matched.
        sample_stats: what the sampler recorded of each draw.
    """

    data: Curves
    model: Model
    settings: Settings
    scaling: Scaling
    draws: xr.Dataset
    sample_stats: xr.Dataset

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
        counts = zlib.crc32(np.nan_to_num(self.data.values, nan=-1).tobytes())
        return np.random.default_rng([abs(self.settings.seed), counts])

    def by_place(self, name: str) -> np.ndarray:
        """A variable's draws as (chain, draw, place, ...), with one place if it has none."""
        variable = self.draws[name]
        return variable.values if "place" in variable.dims else variable.values[:, :, None]
