"""Moves of the noise's volatility h. θ follows with its residuals held fixed, as on the ridge."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.inference.moves.transport import Transport, transport
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.inputs.data import Data
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.noise_scale import NOISE_VOLATILITY, cell_scales
from jaxfts.model.parameters.parameter import Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, Info, State
from jaxfts.numerics.loops import scan
from jaxfts.random.metropolis import probability, two_modes
from jaxfts.random.noise import Noise
from jaxfts.terms.temporal.volatility import Volatility

_REACH = 2.3  # the best size for a step with two modes, in conditional standard deviations
Cells = Float[Array, "P cells"]
_Carry = Callable[[Position], tuple[Cells, Cells]]


@fused
def move_noise_volatility(
    noise: Noise, state: State, problem: Problem, term: Volatility
) -> tuple[State, Info]:
    """Random-walk steps of each season's h, and then of its hyperparameters, which take h along."""
    carry = _carrier(state, problem)
    state, weight, seasons = _step_seasons(noise, state, problem.data, term, carry)
    state, hyperparameters = _step_hyperparameters(noise, state, problem.data, term, carry, weight)
    return state, {"noise_seasons": seasons, "noise_prior": hyperparameters}


def _carrier(state: State, problem: Problem) -> _Carry:
    """From changes of h to θ, and to each cell's log density with the Jacobian of that map."""
    position, family, data = state.position, problem.one(ObservationModel), problem.data
    theta, mean = position["theta"], linear_predictor(position, problem)

    def observed(changes: Position) -> tuple[Cells, Cells]:
        scale = cell_scales(position | changes)
        weight = -data.observed * (jnp.log(scale) + ((theta - mean) / scale) ** 2 / 2)
        stretched = mean + (theta - mean) * scale / cell_scales(position)
        return jnp.where(data.observed > 0, theta, stretched), weight

    if family.observes_theta:
        return observed

    def cells(changes: Position) -> Transport:
        exact, scale = family.likelihood(position, data), cell_scales(position | changes)
        return transport(exact, state.tuning["anchor"], mean, scale)

    residual = cells({}).residual(theta)
    return lambda changes: cells(changes).at(residual)


def _step_seasons(
    noise: Noise, state: State, data: Data, term: Volatility, carry: _Carry
) -> tuple[State, Cells, Array]:
    """Only the prior ties the seasons, so one likelihood judges the even ones and then the odd."""
    position = state.position
    values, shape = position[NOISE_VOLATILITY], position[NOISE_VOLATILITY].shape
    curvature = term.transition(position, data).conditional_precision()
    size = (curvature / _REACH**2 + jnp.exp(-2 * state.tuning["noise_season_step"])) ** -0.5
    step = data.active[None] * size * two_modes(noise.normal(shape), noise.uniform(shape))
    weight, (theta, new_weight) = carry({})[1], carry({NOISE_VOLATILITY: values + step})
    gain = data.by_season(new_weight - weight).sum(axis=2)

    uniform, acceptance = noise.uniform(shape), jnp.zeros_like(values)
    for parity in range(2):
        slope = term.prior_slope(values, position, data)
        chosen = np.arange(data.seasons)[None] % 2 == parity
        acceptance += chosen * probability(gain + step * (slope - curvature * step / 2))
        values = jnp.where(chosen & (uniform < acceptance), values + step, values)
    taken = jnp.repeat(uniform < acceptance, data.points, axis=1)
    changes = {NOISE_VOLATILITY: values, "theta": jnp.where(taken, theta, position["theta"])}
    return state.moved(changes), jnp.where(taken, new_weight, weight), acceptance


def _step_hyperparameters(
    noise: Noise, state: State, data: Data, term: Volatility, carry: _Carry, weight: Cells
) -> tuple[State, Array]:
    """Each in turn, with h's standardised innovations held fixed. A faint h would pin them."""
    position, values = state.position, state.position[NOISE_VOLATILITY]
    present = term.transition(position, data)
    standard = present.innovations(values) / jnp.sqrt(present.variance)
    vector = Unconstrained([each for each in term.parameters() if each.prior], position)

    def move(old: Arrays, drawn: Arrays) -> tuple[Arrays, Array]:
        prior = vector.log_prior(free := old[0] + drawn[0])
        transition = term.transition(vector.named(free), data)
        series = transition.accumulated(standard * jnp.sqrt(transition.variance))
        series = jnp.where(data.active[None] > 0, series, values)
        theta, weight = carry({NOISE_VOLATILITY: series})
        acceptance = probability(prior - old[1] + (weight - old[2]).sum())
        new = zip((free, prior, weight, series, theta), old, strict=True)
        return tuple(jnp.where(drawn[1] < acceptance, *pair) for pair in new), acceptance

    free = vector.start
    size = two_modes(noise.normal(free.shape), noise.uniform(free.shape))
    drawn = jnp.diag(jnp.exp(state.tuning["noise_step"]) * size), noise.uniform(free.shape)
    start: Arrays = free, vector.log_prior(free), weight, values, position["theta"]
    (free, _, _, values, theta), acceptance = scan(move, start, drawn)
    return state.moved(vector.named(free) | {NOISE_VOLATILITY: values, "theta": theta}), acceptance
