"""The two sweeps. Both leave ``model.density.log_joint`` invariant.

A step does nothing in a model that has no term for it.
"""

from contextlib import nullcontext
from functools import partial

import jax
from jax import Array

from jaxfts.compiling.fusion import fusing
from jaxfts.inference.adaptation import adapt, mean_acceptances
from jaxfts.inference.gaussian.directions import move_regressions
from jaxfts.inference.gaussian.stack import Stack
from jaxfts.inference.gaussian.steps import move_processes, update_stacks
from jaxfts.inference.moves.family import move_family, with_family_held
from jaxfts.inference.moves.general import as_offset, move_general
from jaxfts.inference.moves.observation import (
    has_polya_gamma,
    impute_counts,
    update_dispersion,
    update_noise_scale,
    update_some_theta,
    update_theta,
)
from jaxfts.inference.moves.own import (
    approximate,
    jump,
    mix,
    move_own,
    update_hyperparameters,
    update_shapes,
    update_weights,
)
from jaxfts.inference.moves.ridge import update_ridge
from jaxfts.inference.schedule import EXCHANGES, RIDGE, TERMS, in_turn
from jaxfts.model.blocks.gaussian import Block
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.model.user.component import UserComponent
from jaxfts.random.noise import Noise, with_noise


def paper_sweep(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """The five steps of the paper's section 3, after any terms that the paper does not have."""
    state, further = _move_further_terms(noise, state, problem)
    problem = impute_counts(noise, state, problem)  # step 1
    state, dispersion = update_dispersion(noise, state, problem)  # step 2
    state = update_theta(noise, state, problem)  # steps 3 and 4
    problem = problem.replace(data=problem.data.completed(problem.data.counts))
    state, shapes = update_shapes(noise, state, problem)  # step 5, from here on
    state, hyperparameters = update_hyperparameters(noise, state, problem)
    state, weights = update_weights(noise, state, problem)
    state, scale = update_noise_scale(noise, state, problem)
    return state, combine(further, dispersion, shapes, hyperparameters, weights, scale)


def fast_sweep(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """No imputed counts, and moves along the directions in which the paper's sweep crawls."""
    state, blocks = _update_blocks(noise, state, problem)
    if not (Stack.all(problem) and has_polya_gamma(state.position, problem)):
        state = update_some_theta(noise, state, problem)
    elif not any(each.goes_last for each in problem.components):  # the stacks leave little to do
        state, rest = _take_turns(noise, state, problem)
        return state, combine(blocks, rest)
    state, weights = update_weights(noise, state, problem)
    state, ridge = update_ridge(noise, state, problem)
    state, laplace, terms = move_terms(noise, state, problem)
    state, last = mix(noise, state, problem, laplace)
    return state, combine(blocks, weights, ridge, terms, last)


def move_terms(noise: Noise, state: State, problem: Problem) -> tuple[State, Laplace, Info]:
    """The terms of θ's mean under the Laplace approximation, with θ shifted along."""
    state, laplace, own = move_own(noise, state, problem, approximate(state, problem))
    state, laplace, processes = move_processes(noise, state, problem, laplace)
    state, laplace, regressions = move_regressions(noise, state, problem, laplace)
    return state, laplace, combine(own, processes, regressions)


def _update_blocks(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Every hyperparameter and weight ξ, and any stacks."""
    jumps: Info = {}
    if Stack.all(problem):
        state, jumps = in_turn(
            EXCHANGES, state.sweeps, partial(jump, problem=problem), noise, state
        )
    state, hyperparameters = update_hyperparameters(noise, state, problem)
    state, stacks = update_stacks(noise, state, problem)
    return state, combine(jumps, hyperparameters, stacks)


def _take_turns(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """The ridge, or the terms' moves."""

    def move(noise: Noise, state: State) -> tuple[State, Info]:
        state, _, info = move_terms(noise, state, problem)
        return state, info

    state, ridge = in_turn(
        RIDGE, state.sweeps, partial(update_ridge, problem=problem), noise, state
    )
    state, terms = in_turn(TERMS, state.sweeps, move, noise, state)
    return state, combine(ridge, terms)


def _move_further_terms(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    info: Info = {}
    if any(each.needs_stack for each in problem.all(Block)):
        state, info = _update_blocks(noise, state, problem)
    state, _, terms = move_terms(noise, state, problem)
    return state, combine(info, terms)


SWEEPS = {"fast": fast_sweep, "paper": paper_sweep}


def sweep(
    key: Array, state: State, problem: Problem, warmup: Array, kernel: str
) -> tuple[State, Info]:
    """One sweep, as a pure function. Proposals adapt during the first ``warmup`` sweeps.

    Returns the new state and each move's mean acceptance probability, when it was last made.
    """

    def steps(noise: Noise) -> tuple[State, Info]:
        moved, general = move_general(noise, state, problem)
        rest = as_offset(moved.position, problem)
        can_fuse = all(code.can_fuse for each in rest.components for code in each.codes())
        with nullcontext() if can_fuse else fusing(False):
            moved, family = move_family(noise, moved, rest)
            moved, info = SWEEPS[kernel](noise, moved, with_family_held(moved, rest))
        return moved, combine(general, family, info)

    # A GPU would otherwise round float32 products to ten bits.
    with jax.default_matmul_precision("highest"):
        state, info = with_noise(key, steps, problem.data.counts.dtype)
    adapts = kernel == "fast" or problem.all(UserComponent)
    tuning = adapt(state, problem, info, warmup) if adapts else state.tuning
    means, tuning = mean_acceptances(info, tuning)
    return State(state.position, tuning, state.sweeps + 1), means
