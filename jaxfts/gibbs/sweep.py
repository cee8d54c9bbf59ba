"""The two sweeps. Both leave ``model.density.log_joint`` invariant."""

from contextlib import nullcontext

import jax
from jax import Array

from jaxfts.compiling.fusion import fusing
from jaxfts.gibbs.adaptation import adapt
from jaxfts.gibbs.coefficients import update_coefficients
from jaxfts.gibbs.components import (
    approximate,
    move_basis,
    move_cell_terms,
    update_basis,
    update_hyperparameters,
)
from jaxfts.gibbs.covariates import move_covariates
from jaxfts.gibbs.exchange import exchange_spikes
from jaxfts.gibbs.general import as_offset, move_general
from jaxfts.gibbs.mean import move_mean
from jaxfts.gibbs.noise_volatility import move_noise_volatility
from jaxfts.gibbs.noncentred import move_noncentred
from jaxfts.gibbs.observation import (
    impute_counts,
    update_dispersion,
    update_noise_scale,
    update_some_theta,
    update_theta,
)
from jaxfts.gibbs.order import reorder_factors
from jaxfts.gibbs.ridge import update_ridge
from jaxfts.gibbs.rotation import rotate_factors
from jaxfts.gibbs.seasons import move_seasons, season_information
from jaxfts.gibbs.trend import move_trend, update_trend
from jaxfts.model.general.component import General
from jaxfts.model.general.family import GeneralFamily
from jaxfts.model.laplace import Laplace
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.model.terms import CellTerm
from jaxfts.random.noise import Noise, with_noise


def paper_sweep(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """The five steps of the paper's section 3, after any terms that the paper does not have."""
    trend: Info = {}
    terms: Info = {}
    if any(each.in_curve for each in problem.all(CellTerm)):
        state, exchanges = exchange_spikes(noise, state, problem)
        state, _ = update_hyperparameters(noise, state, problem)
        state, walks = update_trend(noise, state, problem)
        trend = combine(exchanges, walks)
    if problem.all(CellTerm):
        state, _, terms = move_terms(noise, state, problem)
    state, volatility = move_noise_volatility(noise, state, problem)
    problem = impute_counts(noise, state, problem)
    state, dispersion = update_dispersion(noise, state, problem)
    state = update_theta(noise, state, problem)
    problem = problem.replace(data=problem.data.completed(problem.data.counts))
    state, basis = update_basis(noise, state, problem)
    state, hyperparameters = update_hyperparameters(noise, state, problem)
    state = update_coefficients(noise, state, problem)
    state, scale = update_noise_scale(noise, state, problem)
    return state, combine(trend, terms, volatility, dispersion, basis, hyperparameters, scale)


def fast_sweep(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """No imputed counts, and moves along the directions in which the paper's sweep crawls."""
    state, exchanges = exchange_spikes(noise, state, problem)
    state, hyperparameters = update_hyperparameters(noise, state, problem)
    state, walks = update_trend(noise, state, problem)
    state = update_some_theta(noise, state, problem)
    state = update_coefficients(noise, state, problem)
    state, ridge = update_ridge(noise, state, problem)
    state, volatility = move_noise_volatility(noise, state, problem)
    state, laplace, terms = move_terms(noise, state, problem)
    state, laplace, basis = move_basis(noise, state, problem, laplace)
    information = season_information(state, laplace)
    state, laplace, mean = move_mean(noise, state, problem, laplace, information)
    state, laplace, seasons = move_seasons(noise, state, problem, laplace, information)
    state, weak = move_noncentred(noise, state, problem, laplace, information)
    state, order = reorder_factors(noise, state, problem)
    state, turns = rotate_factors(noise, state, problem)
    first = combine(exchanges, hyperparameters, walks, ridge, volatility, terms)
    return state, combine(first, basis, mean, seasons, weak, order, turns)


def move_terms(noise: Noise, state: State, problem: Problem) -> tuple[State, Laplace, Info]:
    """The cell terms, with θ shifted along."""
    state, laplace, own = move_cell_terms(noise, state, problem, approximate(state, problem))
    state, laplace, trend = move_trend(noise, state, problem, laplace)
    state, laplace, covariates = move_covariates(noise, state, problem, laplace)
    return state, laplace, combine(own, trend, covariates)


SWEEPS = {"fast": fast_sweep, "paper": paper_sweep}


def sweep(
    key: Array, state: State, problem: Problem, warmup: Array, kernel: str
) -> tuple[State, Info]:
    """One sweep, as a pure function. Proposals adapt during the first ``warmup`` sweeps.

    Returns the new state and each move's mean acceptance probability.
    """

    def steps(noise: Noise) -> tuple[State, Info]:
        moved, general = move_general(noise, state, problem)
        # A user's distribution may hold any operation, and XLA can abort on some within a fusion.
        with fusing(False) if problem.all(GeneralFamily) else nullcontext():
            moved, info = SWEEPS[kernel](noise, moved, as_offset(moved.position, problem))
        return moved, combine(general, info)

    # A GPU would otherwise round float32 products to ten bits.
    with jax.default_matmul_precision("highest"):
        state, info = with_noise(key, steps, problem.data.counts.dtype)
    adapts = kernel == "fast" or problem.all(General)
    tuning = adapt(state, info, warmup) if adapts else state.tuning
    means = {move: acceptance.mean() for move, acceptance in info.items() if move[0] != "_"}
    return State(state.position, tuning, state.sweeps + 1), means
