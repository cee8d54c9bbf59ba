"""Moves of the noise's volatility h. θ follows with its residuals held fixed, as on the ridge."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.gibbs.transport import Transport, transport
from jaxfts.model.components.noise_volatility import NoiseVolatility
from jaxfts.model.noise_scale import NOISE_VOLATILITY, cell_scales
from jaxfts.model.observation import ObservationModel
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, Info, State
from jaxfts.model.terms import linear_predictor
from jaxfts.numerics.kalman import recursion
from jaxfts.numerics.loops import scan
from jaxfts.random.metropolis import probability, two_modes
from jaxfts.random.noise import Noise

_REACH = 2.3  # the best size for a step with two modes, in conditional standard deviations
Cells = Float[Array, "P cells"]
_Carry = Callable[[Position], tuple[Cells, Cells]]


@fused
def move_noise_volatility(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Random-walk steps of each season's h, and then of its hyperparameters, which take h along."""
    if not problem.all(NoiseVolatility):
        return state, {}
    carry = _carrier(state, problem)
    state, weight, seasons = _step_seasons(noise, state, problem, carry)
    state, hyperparameters = _step_hyperparameters(noise, state, problem, carry, weight)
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
    noise: Noise, state: State, problem: Problem, carry: _Carry
) -> tuple[State, Cells, Array]:
    """Only the prior ties the seasons, so one likelihood judges the even ones and then the odd."""
    position, data = state.position, problem.data
    values, shape = position[NOISE_VOLATILITY], position[NOISE_VOLATILITY].shape
    transition = problem.one(NoiseVolatility).transition(position, data)
    curvature = transition.conditional_precision()[..., 0]
    size = (curvature / _REACH**2 + jnp.exp(-2 * state.tuning["noise_season_step"])) ** -0.5
    step = data.active[None] * size * two_modes(noise.normal(shape), noise.uniform(shape))
    weight, (theta, new_weight) = carry({})[1], carry({NOISE_VOLATILITY: values + step})
    gain = data.by_season(new_weight - weight).sum(axis=2)

    uniform, acceptance = noise.uniform(shape), jnp.zeros_like(values)
    for parity in range(2):
        weighted = transition.precision * transition.innovations(values[..., None])
        slope = (transition.onward(weighted) - weighted)[..., 0]
        chosen = np.arange(data.seasons)[None] % 2 == parity
        acceptance += chosen * probability(gain + step * (slope - curvature * step / 2))
        values = jnp.where(chosen & (uniform < acceptance), values + step, values)
    taken = jnp.repeat(uniform < acceptance, data.points, axis=1)
    changes = {NOISE_VOLATILITY: values, "theta": jnp.where(taken, theta, position["theta"])}
    return state.moved(changes), jnp.where(taken, new_weight, weight), acceptance


def _step_hyperparameters(
    noise: Noise, state: State, problem: Problem, carry: _Carry, weight: Cells
) -> tuple[State, Array]:
    """Each in turn, with h's standardised innovations held fixed. A faint h would pin them."""
    position, data, term = state.position, problem.data, problem.one(NoiseVolatility)
    present, values = term.transition(position, data), position[NOISE_VOLATILITY]
    standard = present.innovations(values[..., None]) * jnp.sqrt(present.precision)
    parameters = term.hyperparameters()

    def named(free: Array) -> tuple[Position, Array]:
        pairs = {x.name: x.support.constrain(free[i]) for i, x in enumerate(parameters)}
        changes = {name: value for name, (value, _) in pairs.items()}
        return changes, term.log_hyperprior(changes) + sum(slope for _, slope in pairs.values())

    def move(old: Arrays, drawn: Arrays) -> tuple[Arrays, Array]:
        changes, prior = named(free := old[0] + drawn[0])
        (phi,), precision = term.transition(changes, data)
        series = recursion(phi[0], (standard / jnp.sqrt(precision))[..., 0].T).T
        series = jnp.where(data.active[None] > 0, series, values)
        theta, weight = carry({NOISE_VOLATILITY: series})
        acceptance = probability(prior - old[1] + (weight - old[2]).sum())
        new = zip((free, prior, weight, series, theta), old, strict=True)
        return tuple(jnp.where(drawn[1] < acceptance, *pair) for pair in new), acceptance

    free = jnp.stack([x.support.unconstrain(position[x.name]) for x in parameters])
    size = two_modes(noise.normal(free.shape), noise.uniform(free.shape))
    drawn = jnp.diag(jnp.exp(state.tuning["noise_step"]) * size), noise.uniform(free.shape)
    start: Arrays = free, named(free)[1], weight, values, position["theta"]
    (free, _, _, values, theta), acceptance = scan(move, start, drawn)
    return state.moved(named(free)[0] | {NOISE_VOLATILITY: values, "theta": theta}), acceptance
