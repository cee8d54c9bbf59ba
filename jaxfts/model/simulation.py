"""The model run forwards, season by season, in NumPy: for forecasts and for draws from the prior.

Draws here are in the user's units and shapes, but always have an axis of places.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.blocks.gaussian import NoiseBlock
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.noise_scale import NOISE_VOLATILITY
from jaxfts.model.observation.predictive import Predictive
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.problem import Component, Problem

# The prior's tails reach 1e150, and the Gaussian family squares its curve.
_LARGEST_CURVE = 1e100


def in_causal_order(problem: Problem) -> list[Component]:
    """What scales a term's values comes before the terms."""
    return sorted(problem.components, key=lambda each: isinstance(each, CellTerm))


class Path:
    """Each draw's values in the season that the path has reached.

    With no generator, a new season has no innovations, which gives its conditional mean.

    Attributes:
        present: by name, each parameter's values in that season, and anything else that a component
            goes on from.
    """

    def __init__(
        self, problem: Problem, scaling: Scaling, draws: Draws, rng: np.random.Generator | None
    ) -> None:
        self._problem, self._scaling, self._draws, self._rng = problem, scaling, draws, rng
        self.present: dict[str, Any] = {}
        self.season: Season | None = None

    def enter(self, season: Season) -> None:
        """Go to one of the data's seasons, as it was sampled, or draw the one after the present."""
        self.season = season = replace(season, previous=self.season) if season.is_new else season
        for each in in_causal_order(self._problem):
            own = each.advance(self._rng, self._draws, season, self.present, self._problem)
            self.present = self.present | own

    def curve(self) -> np.ndarray:
        """The smooth part of θ's mean, at the points that exist: (..., places, points)."""
        season = self._season()
        exposure = season.exposure[:, season.exists]
        curve = np.empty((*self._draws["sigma_eps"].shape, exposure.shape[1]))
        curve[:] = self._scaling.offset(exposure if self._scaling.level.ndim else exposure[0])
        for term in (each for each in self._problem.all(CellTerm) if each.in_curve):
            curve += self._share(term)
        return curve

    def noises(self) -> dict[str, np.ndarray]:
        """The share of θ's mean of each term that is no part of the curve, by its name."""
        return {term.name: self._share(term) for term in self._problem.all(NoiseBlock)}

    def _share(self, term: CellTerm) -> np.ndarray:
        return term.step(self._rng, self._draws, self._season(), self.present)

    def counts(self, season: Season, points: np.ndarray) -> Predictive:
        """The distribution of a season's counts at these points."""
        return Predictive.of(
            self._problem.one(ObservationModel),
            self._draws,
            volatility=self.present.get(NOISE_VOLATILITY),
            exposure=season.exposure[:, points],
            trials=season.trials[:, points],
            root_scale=np.reshape(self._scaling.root_scale, (-1, 1)),
            origin=np.reshape(self._scaling.origin, (-1, 1)),
        )

    @property
    def needs_counts(self) -> bool:
        """Whether a season's values depend on earlier counts."""
        return any(each.reads_counts for each in self._problem.components)

    def record(self, counts: np.ndarray) -> None:
        """Take these, at the points that exist, as the present season's counts."""
        season = self._season()
        self.season = replace(season, values=_spread(counts, season, np.nan))

    def _season(self) -> Season:
        assert self.season is not None, "enter a season first"
        return self.season


def draw_parameters(rng: np.random.Generator, problem: Problem, count: int) -> Draws:
    """Prior draws of every parameter that belongs to no season, in the sampler's units."""
    drawn: Draws = {}
    parameters = problem.parameters()

    def site(name: str, prior: Prior) -> np.ndarray:
        drawn[name] = prior.draw(rng, (count, *problem.shape(parameters[name])))
        return drawn[name]

    for component in problem.components:
        component.sample(site, drawn, problem)
    return drawn


def draw_prior(
    rng: np.random.Generator, problem: Problem, scaling: Scaling, seasons: list[Season], count: int
) -> tuple[Draws, np.ndarray]:
    """Every parameter but θ, and counts (draw, place, season, point), for a design like this.

    A count is NaN where there is no such cell, or the family needs trials that are not known.
    """
    draws = problem.in_users_units(draw_parameters(rng, problem, count))
    path, counts, values = Path(problem, scaling, draws, rng), [], []
    for season in seasons:
        defined = np.isfinite(season.trials) | (not problem.one(ObservationModel).uses_trials)
        season = replace(season, index=None, trials=np.nan_to_num(season.trials))
        path.enter(season)
        noises = path.noises()
        linear = np.clip(path.curve(), -_LARGEST_CURVE, _LARGEST_CURVE) + sum(noises.values())
        drawn = path.counts(season, season.exists).draw_as_data(linear, rng)
        path.record(drawn := np.where(defined[:, season.exists], drawn, np.nan))
        counts.append(_spread(drawn, season, np.nan))
        values.append(path.present | {k: _spread(x, season, 0) for k, x in noises.items()})
    for name, each in problem.parameters().items():
        if each.is_by_season and name in values[0]:
            axis = -1 if each.dims[-1] == "season" else -2
            stacked = np.stack([season[name] for season in values], axis)
            draws[name] = stacked[:, 0] if each.dims[0] in ("season", "cell") else stacked
    return draws, np.stack(counts, axis=-2)


def _spread(values: np.ndarray, season: Season, fill: float) -> np.ndarray:
    """From the points that exist in a season to all of them."""
    cells = np.full((*values.shape[:-1], len(season.exists)), fill, float)
    cells[..., season.exists] = values
    return cells
