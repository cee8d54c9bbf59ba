"""Moves of each season's β, with θ shifted along; ``model/laplace.py`` explains how."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.components.autoregression import Autoregression
from jaxfts.model.components.season_effect import SeasonEffect
from jaxfts.model.laplace import Laplace, accept_shifted
from jaxfts.model.problem import Problem
from jaxfts.model.series import Series
from jaxfts.model.state import Info, State
from jaxfts.model.terms import curves
from jaxfts.numerics.fusion import fused
from jaxfts.numerics.kalman import following
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision
from jaxfts.numerics.loops import scan
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

Information = Float[Array, "P n K K"]


@fused
def season_information(state: State, laplace: Laplace) -> Information:
    return laplace.cells.information(state.position["basis"])


@fused
def move_seasons(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, information: Information
) -> tuple[State, Laplace, Info]:
    """Each season's β given its neighbours: the even seasons at once, and then the odd ones.

    Unobserved cells play no part, so an open or missing season is drawn afresh in every sweep.
    Where the approximation is poor, a step below one keeps part of the old β (Crank-Nicolson).
    Where it is good, a step above one overshoots the conditional mean, which offsets the positive
    correlation that refusals and the other parameters leave in a forecast's draws.
    """
    position, data, own = state.position, problem.data, problem.one(Autoregression)
    basis, theta, before = position["basis"], position["theta"], own.errors(position, problem)
    transition = own.transition(position, data)
    phi, precision = transition.phi, transition.precision * state.tail_weights[own.name]
    gradient = laplace.gradient(basis)
    system = information + diagonal(precision + following(phi**2 * precision, axis=1))
    step = jnp.exp(state.tuning["season_step"])[..., None]
    normal, uniform = noise.normal(gradient.shape), noise.uniform(gradient.shape[:2])

    def half(total: Array, turn: Array) -> tuple[Array, Array]:
        weighted = precision * transition.innovations(before + total)
        linear = gradient - weighted + following(phi * weighted, axis=1)
        change = draw_from_precision(system, step * linear, jnp.sqrt(step * (2 - step)) * normal)
        gain = laplace.shifted(theta, curves(change, basis))[1].error - laplace.error
        acceptance = jnp.where(turn, probability(data.by_season(gain).sum(axis=2)), 0)
        return total + jnp.where((uniform < acceptance)[..., None], change, 0), acceptance

    turns = jnp.arange(data.seasons)[None, None] % 2 == jnp.arange(2)[:, None, None]
    change, acceptance = scan(half, jnp.zeros_like(before), turns)
    theta, moved = laplace.shifted(theta, curves(change, basis))
    state = state.moved({"beta": position["beta"] + change, "theta": theta})
    info = {"seasons": acceptance.sum(axis=0)}
    if problem.all(SeasonEffect):
        state, moved, info["season_effect"] = move_open_effect(
            noise, state, problem, moved, information[:, -1]
        )
    return state, moved, info


def move_open_effect(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, information: Array
) -> tuple[State, Laplace, Array]:
    """The last season's shared effect, with every place's β following as far as its data let it.

    Given the places' β, many places pin the effect, though it is what a total's forecast turns on.
    """
    position, data, effect = state.position, problem.data, problem.one(SeasonEffect)

    def last_innovation(series: Series) -> tuple[Array, Array]:
        """Its precision, and its product with that."""
        transition = series.transition(position, data)
        precision = (transition.precision * state.tail_weights[series.name])[:, -1]
        return precision, precision * transition.innovations(series.errors(position, problem))[
            :, -1
        ]

    precision, weighted = last_innovation(problem.one(Autoregression))
    (shared_precision,), (shared_weighted,) = last_innovation(effect)
    prior = diagonal(precision)
    joint = jnp.repeat((information + prior)[:, None], prior.shape[-1], axis=1)
    follow = draw_from_precision(joint, prior, jnp.zeros_like(prior)).mT
    gradient = data.by_season(laplace.slope)[:, -1] @ position["basis"]
    system = diagonal(shared_precision) + (information @ follow).sum(axis=0)
    linear = (
        jnp.einsum("pk,pkj->j", gradient - weighted, follow) + weighted.sum(0) - shared_weighted
    )
    shift = draw_from_precision((system + system.T) / 2, linear, noise.normal(linear.shape))

    is_last = (jnp.arange(data.seasons) == data.seasons - 1)[:, None]
    change = is_last[None] * (follow @ shift)[:, None]
    proposal = state.moved(
        {
            "beta": position["beta"] + change,
            effect.name: position[effect.name] + is_last * shift[None],
        }
    )
    return accept_shifted(noise, laplace, state, proposal, curves(change, position["basis"]))
