"""Real-valued curves: θ is observed, as each place's values less their mean, over their spread."""

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.families.gaussian import ObservedTheta
from jaxfts.families.shipped import NamedFamily
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import observed_mean, snap
from jaxfts.model.inputs.seasons import by_place
from jaxfts.model.observation.family import Given

# Values that differ by less than this share of their size differ by little but rounding.
_LEAST_RANGE = 1e-12


class RealValues(ObservedTheta):
    """Y = origin + root_scale θ."""

    integer = False

    @classmethod
    def check(cls, curves: Curves, precision: str) -> None:
        places = curves.places or [curves.name]
        for place, values in zip(places, by_place(curves.values), strict=True):
            values = values[np.isfinite(values)]
            if len(values) and np.ptp(values) <= _LEAST_RANGE * np.abs(values).max():
                raise ValueError(
                    f"The values{f' of {place!r}' if place else ''} never vary, so they have no "
                    "scale; give at least two that differ, or leave the series out."
                )

    @staticmethod
    def link(counts: np.ndarray, exposure: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return counts

    @staticmethod
    def origin(linked: np.ndarray) -> np.ndarray:
        """Each place's mean, or that of all places if it has no values."""
        seen = np.isfinite(linked).any(axis=(1, 2))
        return np.where(seen, observed_mean(linked, (1, 2)).ravel(), np.nanmean(linked))

    @staticmethod
    def centre_and_scale(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """No offset, and each place's standard deviation, or all places' if it has no values."""
        squares = (linked - observed_mean(linked, (1, 2))) ** 2
        spread = np.sqrt(observed_mean(squares, (1, 2))).ravel()
        return np.zeros(len(linked)), np.where(spread > 0, spread, np.nanstd(linked))

    def observations(self, inputs: Inputs) -> np.ndarray:
        origin, scale = inputs.scaling.origin, inputs.scaling.root_scale
        return snap((inputs.curves.values - origin[..., None, None]) / scale[..., None, None])

    def mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        return given.origin + given.root_scale * linear

    def log_mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        """The mean itself, which may be negative."""
        return self.mean(linear, given)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, given: Given) -> np.ndarray:
        return self.mean(theta, given)

    def log_probability(self, counts: np.ndarray, linear: np.ndarray, given: Given) -> np.ndarray:
        """A density, in the values' own units."""
        scale = given.root_scale * given.noise_scale
        standard = (counts - self.mean(linear, given)) / scale
        return -(standard**2 + np.log(2 * np.pi)) / 2 - np.log(scale)


class Normal(NamedFamily):
    """Real values, which are normal about their curve."""

    name, component = "normal", RealValues
