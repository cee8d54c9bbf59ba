"""Gauss-FTS: θ is observed, as √(Z/E) over its standard deviation. So Z = E (root_scale θ)²."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_ndtr

from jaxfts.data.curves import Curves
from jaxfts.families.shipped import NamedFamily
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import observed_mean, snap
from jaxfts.model.inputs.seasons import by_place
from jaxfts.model.observation.family import Given, ObservationModel
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.parameters.parameter import Position


class ObservedTheta(ObservationModel):
    """A family whose data give θ itself, as ``Data.counts``."""

    uses_exposure = False
    observes_theta = True

    def guess_theta(self, data: Data) -> np.ndarray:
        return np.asarray(data.counts, float)

    def log_likelihood(self, position: Position, data: Data) -> Array:
        """Nothing: the density of θ is that of the data."""
        return jnp.zeros_like(data.counts)

    def expand(self, position: Position, data: Data, anchor: Array) -> Expansion:
        weight = data.observed / cell_scales(position) ** 2
        return Expansion(weight, jnp.zeros_like(anchor), 1 - data.observed, data.counts, None)


class SquareRoots(ObservedTheta):
    """Its "counts" are not whole numbers."""

    @classmethod
    def check(cls, curves: Curves, precision: str) -> None:
        for rate in by_place(curves.values / curves.exposure):
            rate = rate[np.isfinite(rate)]
            if len(rate) > 1 and np.ptp(rate) <= 1e-9 * rate.max():
                raise ValueError(
                    "A series has a constant rate, so the Gaussian family would have no variance; "
                    'use `family="negative_binomial"`.'
                )

    @staticmethod
    def link(counts: np.ndarray, exposure: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return (counts / exposure) ** 0.5

    @staticmethod
    def centre_and_scale(linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """No centre, and each place's standard deviation, or all places' if its own is zero."""
        squares = (linked - observed_mean(linked, (1, 2))) ** 2
        spread = np.sqrt(observed_mean(squares, (1, 2))).ravel()
        varies = spread > 1e-9 * np.nanmax(linked)
        return np.zeros(len(linked)), np.where(varies, spread, np.nanstd(linked))

    def observations(self, inputs: Inputs) -> np.ndarray:
        roots = np.sqrt(inputs.curves.values / inputs.curves.exposure)
        return snap(roots / inputs.scaling.root_scale[..., None, None])

    def mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        return given.exposure * given.root_scale**2 * (linear**2 + given.noise_scale**2)

    def log_mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        return np.log(self.mean(linear, given))

    def draw(self, rng: np.random.Generator, theta: np.ndarray, given: Given) -> np.ndarray:
        return given.exposure * (given.root_scale * theta) ** 2

    def log_probability(self, counts: np.ndarray, linear: np.ndarray, given: Given) -> np.ndarray:
        """The chance that E Y² rounds to the count: a density would not compare with the others."""
        inner, outer = (
            np.sqrt(np.maximum(counts + half, 0) / given.exposure) / given.root_scale
            for half in (-0.5, 0.5)
        )
        scale = given.noise_scale
        positive, negative = (
            _log_normal_mass((inner - centre) / scale, (outer - centre) / scale)
            for centre in (linear, -linear)
        )
        return np.logaddexp(positive, negative)


class Gaussian(NamedFamily):
    """Counts whose rate has a normal square root: the paper's Gaussian competitor."""

    name, component = "gaussian", SquareRoots


def _log_normal_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """log(Φ(high) − Φ(low)), mirrored into the lower tail, where Φ keeps its digits."""
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    return near + np.log(-np.expm1(far - near))
