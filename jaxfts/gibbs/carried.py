"""Moves of the basis and the coefficients that carry θ along; ``laplace.py`` explains how."""

import jax.numpy as jnp
from jax import Array, lax

from jaxfts.gibbs.basis import backfit
from jaxfts.gibbs.dynamics import autoregression
from jaxfts.gibbs.laplace import Expansion, accept_carried, expansion, season_likelihood
from jaxfts.gibbs.smoother import following
from jaxfts.gibbs.state import (
    Data,
    Info,
    State,
    basis,
    coefficients,
    curves,
    linear_predictor,
    probability,
)
from jaxfts.random.fusing import one_kernel
from jaxfts.random.gaussian import diagonal, draw_from_precision
from jaxfts.random.noise import Noise


@one_kernel
def move_basis(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Backfit Ψ under the stand-in, and accept or refuse all its columns together."""
    if not data.learns_basis:
        return state, {}
    local = expansion(state, data)
    slope, step = local.slope(linear_predictor(state, data)), jnp.exp(state.tuning.basis_step)
    frame, on_sphere = backfit(noise, state, data, local.weight, slope, step)
    shift = curves(coefficients(state, data), data.splines @ (frame - state.frame))
    state, acceptance = accept_carried(noise, local, state, state.replace(frame=frame), shift)
    return state, {"basis": on_sphere, "carried_basis": acceptance}


@one_kernel
def move_seasons(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Each season's β given its neighbours: the even seasons at once, and then the odd ones.

    Unobserved cells play no part, so an open or missing season is drawn afresh in every sweep.
    Where the stand-in is poor, a step below one keeps part of the old β (Crank-Nicolson).
    """
    places, seasons, _ = data.predictors.shape
    local, shapes = expansion(state, data), basis(state, data)
    process = autoregression(state, data)
    carry, precision = process.carry[:places], (process.precision * state.tail_weights)[:places]
    information, gradient = season_likelihood(local, state, data)
    system = information + diagonal(precision + following(carry**2 * precision, axis=1))
    step = jnp.exp(state.tuning.season_step)[..., None]
    normal, uniform = noise.normal(gradient.shape), noise.uniform((places, seasons))
    error = local.error(state.theta)

    def half(errors: Array, turn: Array) -> tuple[Array, Array]:
        pull = precision * process._replace(carry=carry).innovations(errors)
        linear = gradient - pull + following(carry * pull, axis=1)
        change = draw_from_precision(system, (1 - jnp.sqrt(1 - step)) * linear, step**0.5 * normal)
        gain = local.error(state.theta + local.follow * curves(change, shapes)) - error
        acceptance = jnp.where(turn, probability(data.by_season(gain).sum(axis=2)), 0)
        return errors + jnp.where((uniform < acceptance)[..., None], change, 0), acceptance

    turns = jnp.arange(seasons)[None, None] % 2 == jnp.arange(2)[:, None, None]
    errors, acceptance = lax.scan(half, state.errors[:places], turns)
    theta = state.theta + local.follow * curves(errors - state.errors[:places], shapes)
    state = state.replace(errors=jnp.concatenate([errors, state.errors[places:]]), theta=theta)
    info = {"seasons": acceptance.sum(axis=0)}
    if places > 1:
        state, info["season_effect"] = _move_open_effect(noise, state, data, local, information)
    return state, info


def _move_open_effect(
    noise: Noise, state: State, data: Data, local: Expansion, information: Array
) -> tuple[State, Array]:
    """The last season's shared effect, with every place's β following as far as its data let it.

    Given the places' β, many places pin the effect, though it is what a total's forecast turns on.
    """
    shapes, process = basis(state, data), autoregression(state, data)
    precisions = process.precision * state.tail_weights
    pull, precision = (precisions * process.innovations(state.errors))[:, -1], precisions[:, -1]
    prior = diagonal(precision[:-1])
    joint = jnp.repeat((information[:, -1] + prior)[:, None], prior.shape[-1], axis=1)
    follow = draw_from_precision(joint, prior, jnp.zeros_like(prior)).mT
    gradient = data.by_season(local.slope(linear_predictor(state, data)))[:, -1] @ shapes
    system = diagonal(precision[-1]) + (information[:, -1] @ follow).sum(axis=0)
    linear = jnp.einsum("pk,pkj->j", gradient - pull[:-1], follow) + pull[:-1].sum(0) - pull[-1]
    shift = draw_from_precision((system + system.T) / 2, linear, noise.normal(linear.shape))

    change = follow @ shift
    is_last = (jnp.arange(len(data.active)) == len(data.active) - 1)[None, :, None]
    errors = state.errors + is_last * jnp.concatenate([change - shift[None], shift[None]])[:, None]
    moved = curves(is_last * change[:, None], shapes)
    return accept_carried(noise, local, state, state.replace(errors=errors), moved)
