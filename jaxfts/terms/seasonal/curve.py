"""Fβ as a term of θ's mean: its values in each season, and the moves that cross its parts."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.blocks.cell_terms import Cells
from jaxfts.model.charts import Offer, Stage
from jaxfts.model.inputs.scaling import observed_mean, snap
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.problem import Problem, Site
from jaxfts.model.state import Info, State, StepSize, combine
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.moves import charts
from jaxfts.terms.seasonal.moves.coefficients import update_coefficients
from jaxfts.terms.seasonal.moves.gamma_processes import update_shrinkage
from jaxfts.terms.seasonal.moves.mean import move_mean
from jaxfts.terms.seasonal.moves.noncentred import move_noncentred, planes
from jaxfts.terms.seasonal.moves.order import reorder_factors
from jaxfts.terms.seasonal.moves.order_sum import Orders, has_orders
from jaxfts.terms.seasonal.moves.rotation import pairings, rotate_factors
from jaxfts.terms.seasonal.moves.seasons import move_seasons, season_information
from jaxfts.terms.seasonal.shapes.basis import Basis, Curve
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.mean import Mean
from jaxfts.terms.seasonal.weights.series import Series, SeriesTerm
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk
from jaxfts.terms.seasonal.weights.terms import CoefficientTerm, LinearTerm

# In ``Path.present``: each series' values, by name, in as many seasons as the order, newest first.
RECENT = "recent series"
_FILLING_ROUNDS = 10


class SeasonalCurve(Curve):
    """It has no parameters of its own. It reads the seasonal term's other components."""

    goes_last = True

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        """A low-rank fit. Missing cells are filled from the fit, by turns."""
        seen, points = np.isfinite(curves), np.arange(curves.shape[2])
        known = seen.any(axis=(0, 1))
        fitted = np.interp(points, points[known], observed_mean(curves, (0, 1))[0, 0, known])
        for _ in range(_FILLING_ROUNDS):
            basis, beta = problem.one(Basis).fitted(np.where(seen, curves, fitted))
            fitted = beta @ basis.T
        return {"basis": basis, "beta": snap(beta)}

    def sample_seasons(self, site: Site, position: Position, problem: Problem) -> None:
        data = problem.data
        shape = data.places, data.seasons, problem.sizes()["factor"]
        mean = sum(each.share(position, data) for each in problem.all(CoefficientTerm))
        site(
            "beta",
            problem.one(Autoregression).prior_about(jnp.broadcast_to(mean, shape), position, data),
        )

    def advance(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        present: dict[str, Any],
        problem: Problem,
    ) -> dict[str, Any]:
        """β, (..., places, K), and each series' values."""
        order, series = problem.one(Autoregression).order, problem.all(Series)
        if not season.is_new:
            recent = list(islice(_sampled(draws, season, problem), order))
            return {"beta": draws["beta"][..., season.index, :], RECENT: recent}
        recent, places = present.get(RECENT, []), len(season.exposure)
        drawn = {x.name: x.step(rng, draws, [y[x.name] for y in recent], places) for x in series}
        effects = (each.effect(drawn[each.name], season) for each in reversed(series))
        beta = sum(effects, _linear_terms(draws, season, problem))
        return drawn | {"beta": beta, RECENT: [drawn, *recent][:order]}

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        beta = present["beta"] if season.is_new else draws["beta"][..., season.index, :]
        return beta @ draws["basis"].mT[..., season.exists]

    def substitutes(self, change: Cells, position: Position, problem: Problem) -> list[Position]:
        """The seasons' own errors take what varies between them, and μ takes the rest."""
        data = problem.data
        beta = problem.one(Basis).project(data.by_season(change), position)
        mean = beta.sum(axis=(0, 1)) / (data.places * data.active.sum())
        spread = jnp.broadcast_to(mean[None, None], beta.shape)
        return [{"beta": beta - spread}, {"beta": spread, "mu": mean}]

    def standardised(self, state: State, problem: Problem) -> list[Array]:
        position, data = state.position, problem.data
        own, mean = problem.one(Autoregression), problem.one(Mean)
        transition = own.transition(position, data).weighted(state.tail_weights[own.name])
        weight = data.active[None, :, None] * transition.precision
        return [
            mean.values(position) * jnp.sqrt(mean.precision(position)),
            transition.innovations(own.errors(position, problem)) * jnp.sqrt(weight),
        ]

    def step_sizes(self, problem: Problem) -> list[StepSize]:
        factors, turns = problem.sizes()["factor"], bool(problem.all(LearnedBasis))
        return [
            # How far β_i goes towards its conditional mean: up to 1.5, as ``move_seasons``
            # explains.
            StepSize("season_step", "seasons", 0.4, 0.4, 0, ("place", "season")),
            StepSize("mean_step", "mean", 0.5, 0.0, 0),  # the same for μ
            # The share of the basis's variance that a proposal renews.
            StepSize("basis_step", "carried_basis", 0.4, 0.0, 0),
            StepSize("rotation_step", "rotation", 0.4, 0.0, -1, pairings(factors).shape),
            StepSize("weak_step", "weak", 0.4, 0.5, -2, (len(planes(factors, turns)),)),
        ]

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        return update_shrinkage(noise, state, problem)

    def update_weights(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        return update_coefficients(noise, state, problem), {}

    def mix(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Info]:
        """Moves along the directions in which the paper's steps crawl."""
        basis: Info = {}
        for learned in problem.all(LearnedBasis):
            state, laplace, basis = learned.move_shapes(noise, state, laplace)
        information = season_information(state, laplace)
        state, laplace, mean = move_mean(noise, state, problem, laplace, information)
        state, laplace, seasons = move_seasons(noise, state, problem, laplace, information)
        state, weak = move_noncentred(noise, state, problem, laplace, information)
        state, order = reorder_factors(noise, state, problem)
        state, turns = rotate_factors(noise, state, problem)
        return state, combine(basis, mean, seasons, weak, order, turns)

    def charts(self, problem: Problem) -> list[Offer]:
        terms = [each.name for each in problem.all(CoefficientTerm)]
        shapes = [each.shapes for each in problem.all(Shrunk)]
        return [
            *[Offer("shapes", Stage.SCALARS, shapes, charts.gamma_shapes)][: has_orders(problem)],
            Offer("terms", Stage.WEIGHTS, terms, charts.coefficient_terms),
            Offer("beta", Stage.WEIGHTS, ["beta"], charts.coefficients),
        ]

    def summed(self, position: Position, problem: Problem) -> tuple[Position, Array]:
        """In the factors' best order the prior is moderate, so nothing large has to cancel."""
        orders = Orders.of(position, problem)
        best = orders.log_weights.argmax()
        others = jax.nn.logsumexp(orders.log_weights - orders.log_weights[best])
        return orders.apply(best, position, problem), orders.shifts[..., best].sum() + others

    def relabelled(self, key: Array, position: Position, problem: Problem) -> Position:
        orders = Orders.of(position, problem)
        return orders.apply(jax.random.categorical(key, orders.log_weights), position, problem)


def _linear_terms(draws: Draws, season: Season, problem: Problem) -> Any:
    return sum(term.step(draws, season) for term in problem.all(LinearTerm))


def _sampled(draws: Draws, season: Season | None, problem: Problem) -> Iterator[Draws]:
    """Each series' values in one of the data's seasons, and then in each before it."""
    terms = problem.all(SeriesTerm)
    while season is not None and season.index is not None:
        shared = {each.name: each.sampled(draws, season.index) for each in terms}
        errors = draws["beta"][..., season.index, :]
        errors = errors - sum(each.effect(shared[each.name], season) for each in terms)
        yield shared | {"beta": errors - _linear_terms(draws, season, problem)}
        season = season.previous
