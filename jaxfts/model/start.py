"""Where chains start: about a rough fit to the data and well apart, or where they are told to."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.parameters.supports import Fixed
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.random.noise import Noise


def rough_fit(problem: Problem, shuffle: bool = False) -> RoughFit:
    """Each term in turn takes what it can of the data. It runs in NumPy, once for a data set."""
    data, family = problem.data, problem.one(ObservationModel)
    shape = data.places, data.seasons, data.points
    seen, fitted = np.reshape(data.observed, shape) > 0, np.reshape(data.offset, shape)
    theta = np.where(seen, family.guess_theta(data).reshape(shape), np.nan)
    guesses: dict = family.guess(theta - fitted, problem)
    for term in problem.all(CellTerm):
        if guess := term.guess(theta - fitted, problem):
            guesses |= guess
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                fitted = fitted + np.asarray(term.share(guesses, data)).reshape(-1, *shape[1:])
    guesses["theta"] = np.where(seen, theta, fitted).reshape(data.places, -1)
    return RoughFit(*jax.tree.map(lambda x: np.asarray(x, data.counts.dtype), (guesses, shuffle)))


def nothing_given(problem: Problem) -> Draws:
    dtype, parameters = problem.data.counts.dtype, problem.parameters()
    return {name: np.full(problem.shape(each), np.nan, dtype) for name, each in parameters.items()}


def starting_position(noise: Noise, problem: Problem, rough: RoughFit, given: Position) -> Position:
    """Each component's start, but for the values given. NaN, or any value outside its support, is
    not given. What is not given is made to suit what is."""
    position: Position = {}
    for component in problem.components:
        own = component.start(noise, rough, position, problem)
        for name, _, support, *_, prior in component.parameters():
            usual = prior.start(own[name], noise.uniform) if prior else own[name]
            value = usual if isinstance(support, Fixed) else given.get(name, usual)
            position[name] = jnp.where(support.contains(value), value, usual)
    return position | {"theta": problem.one(ObservationModel).pin(position["theta"], problem.data)}
