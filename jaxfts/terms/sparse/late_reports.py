"""What the newest counts still lack, or have too much of, as earlier releases did at their age.

A count's age is the number of points from it to its release's last report. On θ's scale, each of a
place's youngest counts is off by a normal error, whose mean and variance come from that place's
earlier revisions, pulled towards those of all places. They are estimated once, before sampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfts.data.curves import Curves
from jaxfts.model.blocks.gaussian import NoiseBlock
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import snap
from jaxfts.model.inputs.seasons import Season, by_place
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Normal
from jaxfts.model.problem import Component, Problem, RoughFit, Site
from jaxfts.model.state import Info, State
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise
from jaxfts.terms.shipped import ShippedTerm

AGES = 4  # older counts are taken as final
_SETTLING = 2  # a revision is known once its count is this much older
_WILD = 0.7  # a larger revision counts as this large: it is an outlier, and no habit
_HALF_LIFE = 0.5  # of a revision's weight, in seasons, since reporting changes
_POOLING = 4.0  # what all places' revisions weigh in one place's estimate, in revisions
_USUAL = 0.1  # the standard deviation of a revision at age 0, before any is seen


@dataclass(frozen=True, eq=False, repr=False)
class LateReports(ShippedTerm):
    """What the newest counts still lack, as "report_error" in the posterior."""

    _needs = "releases"

    def _applies(self, data: Curves) -> bool:
        return data.releases is not None

    def _components(self, inputs: Inputs) -> list[Component]:
        curves = inputs.curves
        ages = _ages(curves.values, curves.exists)
        ranks = inputs.cells(np.where(np.isfinite(curves.values), ages + 1, 0))
        return [ReportErrors(ranks, *map(snap, _estimate(*_revisions(inputs))))]


class ReportErrors(NoiseBlock):
    """White noise in the newest counts alone.

    Attributes:
        ranks: each count's age plus one, and zero in a gap, (places, cells).
        mean, variances: of the errors, (places, ages).
    """

    name, is_shared = "report_error", False
    ranks: Any
    mean: Any
    variances: Any

    def sizes(self) -> dict[str, int]:
        return {"age": AGES}

    def labels(self, curves: Any) -> dict[str, Any]:
        return {"age": np.arange(AGES)}

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, ("place", "age"))]

    @property
    def cells(self) -> Bool[Array, "P A cells"]:
        """Where each place's count of each age is, if it has one."""
        return self.ranks[:, None] == np.arange(1, AGES + 1, dtype=self.ranks.dtype)[None, :, None]

    def _by_cell(self, values: Float[Array, "P A"]) -> Float[Array, "P cells"]:
        parts = (jnp.where(self.ranks == age + 1, values[:, age, None], 0) for age in range(AGES))
        return reduce(add, parts)

    def _by_age(self, values: Float[Array, "P cells"]) -> Float[Array, "P A"]:
        return jnp.where(self.cells, values[:, None], 0).sum(axis=2)

    def share(self, position: Position, data: Data) -> Float[Array, "P cells"]:
        return self._by_cell(position[self.name])

    def current(self, position: Position, problem: Problem) -> Float[Array, "P cells"]:
        return self._by_cell(position[self.name] - self.mean)

    def variance(self, position: Position, data: Data) -> Float[Array, "P cells"]:
        return self._by_cell(self.variances)

    def shifted(self, position: Position, change: Float[Array, "P cells"]) -> Position:
        return {self.name: position[self.name] + self._by_age(change)}

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        """A count to come is forecast as it will finally stand."""
        cells = self.cells.reshape(*self.mean.shape, -1, len(season.exists))[..., season.exists]
        own = 0 * cells[:, :, 0] if season.is_new else cells[:, :, season.index]
        return np.einsum("...pa,pam->...pm", draws[self.name], own)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return -((position[self.name] - self.mean) ** 2 / self.variances).sum() / 2

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(self.name, Normal(self.mean, self.variances**0.5))

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {self.name: self.mean}

    def move(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Offer each error a draw under the Laplace approximation, with θ shifted along."""
        old, theta = state.position[self.name], state.position["theta"]
        spread = lax.rsqrt(self._by_age(laplace.cells.weight) + 1 / self.variances)
        gradient = self._by_age(laplace.slope) - (old - self.mean) / self.variances
        change = spread * (spread * gradient + noise.normal(old.shape))
        error = laplace.shifted(theta, self._by_cell(change))[1].error
        acceptance = probability(self._by_age(error - laplace.error))
        change = jnp.where(noise.uniform(old.shape) < acceptance, change, 0)
        theta, laplace = laplace.shifted(theta, self._by_cell(change))
        state = state.moved({self.name: old + change, "theta": theta})
        return state, laplace, {"late_reports": acceptance}


def _ages(values: np.ndarray, exists: np.ndarray) -> np.ndarray:
    """Of each cell in one release, (seasons, points). They are negative after its last report."""
    time = np.cumsum(exists).reshape(exists.shape)
    return time[np.isfinite(by_place(values)).any(axis=0)].max(initial=0) - time


def _revisions(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """Earlier releases' errors and the weight of each, both (release, place, age)."""
    curves, family = inputs.curves, inputs.family
    assert curves.releases is not None

    def linked(counts: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # an early count may pass its revised trials
            values = family.link(counts, curves.exposure, np.asarray(curves.trials, float))
        return by_place(values) / np.reshape(inputs.scaling.root_scale, (-1, 1, 1))

    final, now = linked(curves.values), _ages(curves.values, curves.exists)
    errors, weights = np.zeros((2, len(curves.releases), inputs.places, AGES))
    for number, release in enumerate(curves.releases):
        then, gap = _ages(release, curves.exists), linked(release) - final
        for age in range(AGES):
            for season, point in np.argwhere((then == age) & curves.exists):
                lag = now[season, point] - age
                weight = (lag >= _SETTLING) * 0.5 ** (lag / (_HALF_LIFE * len(curves.points)))
                errors[number, :, age] = np.nan_to_num(gap[:, season, point]).clip(-_WILD, _WILD)
                weights[number, :, age] = weight * np.isfinite(gap[:, season, point])
    return errors, weights


def _estimate(errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each place's next error, and its variance, with the mean's own uncertainty."""

    def pooled(values: np.ndarray, guess: np.ndarray | float) -> np.ndarray:
        totals, counts = (weights * values).sum(axis=0), weights.sum(axis=0)
        overall = (totals.sum(axis=0) + guess) / (counts.sum(axis=0) + 1)
        return (totals + _POOLING * overall) / (counts + _POOLING)

    mean = pooled(errors, 0.0)
    variance = pooled((errors - mean) ** 2, (_USUAL / np.arange(1, AGES + 1)) ** 2)
    return mean, np.maximum(variance * (1 + 1 / (weights.sum(axis=0) + _POOLING)), 1e-5)
