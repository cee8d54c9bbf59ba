"""The move for a component that has none of its own. It needs only the log density."""

import jax.numpy as jnp
from jax import Array

from jaxfts.model.density import log_joint
from jaxfts.model.family import Family
from jaxfts.model.parameters import Parameter, Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.model.terms import linear_predictor
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_WIDTH = 2.0  # the slice bracket, on the unconstrained scale


def update_from_density(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    infos = []
    for component in problem.components:
        for parameter in () if component.has_moves else component.parameters():
            state, found = _slice_along_a_line(noise, state, problem, parameter)
            infos.append({"slice": found})
    return state, combine(*infos)


def _slice_along_a_line(
    noise: Noise, state: State, problem: Problem, parameter: Parameter
) -> tuple[State, Array]:
    """Slice sample in a random direction, with θ following its mean as far as the data let it."""
    position, name, support = state.position, parameter.name, parameter.support
    origin, mean = support.unconstrain(position[name]), linear_predictor(position, problem)
    direction = noise.normal(origin.shape)
    direction /= jnp.sqrt((direction**2).sum())
    follow = problem.one(Family).expand(position, problem.data, state.tuning["anchor"]).follow

    def at(distance: Array) -> tuple[Position, Array]:
        value, log_jacobian = support.constrain(origin + distance * direction)
        moved = position | {name: value}
        theta = position["theta"] + follow * (linear_predictor(moved, problem) - mean)
        return moved | {"theta": theta}, log_jacobian.sum()

    def log_density(distance: Array) -> Array:
        moved, log_jacobian = at(distance)
        return log_joint(moved, problem) + log_jacobian

    distance, found = slice_step(noise, log_density, jnp.zeros((), noise.dtype), _WIDTH)
    return state.moved(at(distance)[0]), found
