"""The model run forwards, season by season, in NumPy: for forecasts and for draws from the prior.

Draws here are in the user's units and shapes, but always have an axis of places.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from jaxfts.model.components.autoregression import Autoregression
from jaxfts.model.components.noise_volatility import NoiseVolatility
from jaxfts.model.components.volatility import Volatility
from jaxfts.model.inputs import Season
from jaxfts.model.noise_scale import NOISE_VOLATILITY
from jaxfts.model.observation import ObservationModel
from jaxfts.model.parameters import Draws
from jaxfts.model.predictive import Predictive
from jaxfts.model.problem import Component, Problem
from jaxfts.model.process import VOLATILITY, Process
from jaxfts.model.scaling import Scaling
from jaxfts.model.series import Series, SeriesTerm
from jaxfts.model.terms import CellTerm, LinearTerm

# The prior's tails reach 1e150, and the Gaussian family squares its curve.
_LARGEST_CURVE = 1e100


class Path:
    """Each draw's coefficients in the season that the path has reached.

    With no generator, a new season has no innovations, which gives its conditional mean.

    Attributes:
        series: each autoregression's values, (..., S, K), by name.
        processes: each one's values at all the season's points, (..., S, points), by name.
        volatility: of the places' own processes, (..., places).
        noise_volatility: of their ε, likewise.
        beta: (..., places, K).
    """

    def __init__(
        self, problem: Problem, scaling: Scaling, draws: Draws, rng: np.random.Generator | None
    ) -> None:
        self._problem, self._scaling, self._draws, self._rng = problem, scaling, draws, rng
        self._recent: list[Draws] = []  # ``series`` in as many seasons as the order, newest first
        self.processes: Draws = {}
        self.volatility: np.ndarray | None = None
        self.noise_volatility: np.ndarray | None = None
        self.season: Season | None = None

    @property
    def series(self) -> Draws:
        return self._recent[0]

    def enter(self, season: Season) -> None:
        """Go to one of the data's seasons, as it was sampled, or draw the one after the present."""
        draws, own = self._draws, self._problem.one(Autoregression)
        self.season = season = replace(season, previous=self.season) if season.is_new else season
        for volatility in self._problem.all(Volatility):
            self.volatility = scales = volatility.step(self._rng, draws, season, self.volatility)
            self.processes = {
                x.name: x.run(self._rng, draws, season, self.processes.get(x.name), scales)
                for x in self._problem.all(Process)
            }
        for noise in self._problem.all(NoiseVolatility):
            self.noise_volatility = noise.step(self._rng, draws, season, self.noise_volatility)
        if not season.is_new:
            self.beta = draws[own.name][..., season.index, :]
            self._recent = list(islice(self._sampled(season), own.order))
            return
        series, places = self._problem.all(Series), len(season.exposure)
        drawn = {
            x.name: x.step(self._rng, draws, [each[x.name] for each in self._recent], places)
            for x in series
        }
        self._recent = [drawn, *self._recent][: own.order]
        effects = (each.effect(drawn[each.name], season) for each in reversed(series))
        self.beta = sum(effects, self._linear_terms(season))

    def _linear_terms(self, season: Season) -> Any:
        return sum(term.step(self._draws, season) for term in self._problem.all(LinearTerm))

    def _sampled(self, season: Season | None) -> Iterator[Draws]:
        """``series`` in one of the data's seasons, and then in each before it."""
        terms, own = self._problem.all(SeriesTerm), self._problem.one(Autoregression)
        while season is not None and season.index is not None:
            shared = {each.name: each.in_season(self._draws, season.index) for each in terms}
            errors = self._draws[own.name][..., season.index, :]
            errors = errors - sum(each.effect(shared[each.name], season) for each in terms)
            yield shared | {own.name: errors - self._linear_terms(season)}
            season = season.previous

    def curve(self) -> np.ndarray:
        """The smooth part of θ's mean, at the points that exist: (..., places, points)."""
        season = self._present()
        exposure = season.exposure[:, season.exists]
        offset = self._scaling.offset(exposure if self._scaling.level.ndim else exposure[0])
        curve = offset + self.beta @ self._draws["basis"].mT[..., season.exists]
        return sum((self.share(x) for x in self._problem.all(CellTerm) if x.in_curve), curve)

    def cell_terms(self) -> list[np.ndarray]:
        """The share of θ's mean of each cell term that is no part of the curve."""
        return [self.share(term) for term in self._problem.all(CellTerm) if not term.in_curve]

    def share(self, term: CellTerm) -> np.ndarray:
        """One cell term's, at the same points."""
        if isinstance(term, Process):
            return self.processes[term.name][..., self._present().exists]
        return term.step(self._rng, self._draws, self._present())

    def counts(self, season: Season, points: np.ndarray) -> Predictive:
        """The distribution of a season's counts at these points."""
        return Predictive.of(
            self._problem.one(ObservationModel),
            self._draws,
            volatility=self.noise_volatility,
            exposure=season.exposure[:, points],
            trials=season.trials[:, points],
            root_scale=np.reshape(self._scaling.root_scale, (-1, 1)),
            origin=np.reshape(self._scaling.origin, (-1, 1)),
        )

    @property
    def needs_counts(self) -> bool:
        """Whether a season's coefficients depend on earlier counts."""
        return any(term.reads_counts for term in self._problem.all(LinearTerm))

    def record(self, counts: np.ndarray) -> None:
        """Take these, at the points that exist, as the present season's counts."""
        season = self._present()
        self.season = replace(season, values=_spread(counts, season, np.nan))

    def _present(self) -> Season:
        assert self.season is not None, "enter a season first"
        return self.season


def draw_parameters(rng: np.random.Generator, problem: Problem, count: int) -> Draws:
    """Prior draws of every parameter that belongs to no season, in the sampler's units."""
    drawn: Draws = {}
    fixed = problem.fixed()
    for component in problem.components:
        drawn |= component.draw_prior(rng, count, drawn, problem)
        drawn |= {name: np.full_like(drawn[name], fixed[name]) for name in fixed if name in drawn}
    return drawn


def draw_prior(
    rng: np.random.Generator, problem: Problem, scaling: Scaling, seasons: list[Season], count: int
) -> tuple[Draws, np.ndarray]:
    """Every parameter but θ, and counts (draw, place, season, point), for a design like this.

    A count is NaN where there is no such cell, or the family needs trials that are not known.
    """
    draws = problem.in_users_units(draw_parameters(rng, problem, count))
    path, counts = Path(problem, scaling, draws, rng), []
    seasonal: dict[str, list[np.ndarray]] = {}
    volatilities: dict[str, list[np.ndarray]] = {}
    for season in seasons:
        defined = np.isfinite(season.trials) | (not problem.one(ObservationModel).uses_trials)
        season = replace(season, index=None, trials=np.nan_to_num(season.trials))
        path.enter(season)
        shares = path.cell_terms()
        linear = np.clip(path.curve(), -_LARGEST_CURVE, _LARGEST_CURVE) + sum(shares)
        drawn = path.counts(season, season.exists).draw_as_data(linear, rng)
        path.record(drawn := np.where(defined[:, season.exists], drawn, np.nan))
        counts.append(_spread(drawn, season, np.nan))

        for name, own in (VOLATILITY, path.volatility), (NOISE_VOLATILITY, path.noise_volatility):
            if own is not None:
                volatilities.setdefault(name, []).append(own)
        values = path.series | path.processes | {"beta": path.beta}
        terms = (each for each in problem.all(CellTerm) if not each.in_curve)
        for term, share in zip(terms, shares, strict=True):
            values |= dict.fromkeys(_cell_parameters(term), _spread(share, season, 0))
        for name, value in values.items():
            has_rows = problem.parameters()[name].dims[0] not in ("season", "cell")
            seasonal.setdefault(name, []).append(value if has_rows else value[:, 0])
    stacked = {name: np.stack(values, axis=-2) for name, values in seasonal.items()}
    stacked |= {name: np.stack(values, axis=-1) for name, values in volatilities.items()}
    return draws | stacked, np.stack(counts, axis=-2)


def _cell_parameters(term: Component) -> list[str]:
    """A cell term's parameter by cell, if it has one, is its share."""
    return [each.name for each in term.parameters() if "cell" in each.dims]


def _spread(values: np.ndarray, season: Season, fill: float) -> np.ndarray:
    """From the points that exist in a season to all of them."""
    cells = np.full((*values.shape[:-1], len(season.exists)), fill, float)
    cells[..., season.exists] = values
    return cells
