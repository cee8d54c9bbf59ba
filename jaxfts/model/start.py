"""Where chains start: about a rough fit to the data and well apart, or where they are told to."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfts.model.observation import ObservationModel
from jaxfts.model.parameters import Draws, Fixed, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.scaling import snap
from jaxfts.model.terms import Basis, CellTerm
from jaxfts.random.noise import Noise

_FILLING_ROUNDS = 10


def rough_fit(problem: Problem, shuffle: bool = False) -> RoughFit:
    """It runs in NumPy, once for a data set. Missing cells are filled from the fit, by turns."""
    data = problem.data
    shape = data.places, data.seasons, data.points
    seen, offset = np.reshape(data.observed, shape) > 0, np.reshape(data.offset, shape)
    target = problem.one(ObservationModel).guess_theta(data).reshape(shape) - offset
    guesses: dict = problem.one(ObservationModel).guess(np.where(seen, target, np.nan))
    for term in problem.all(CellTerm):
        if guess := term.guess(np.where(seen, target, np.nan)):
            guesses |= guess
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                share = np.asarray(term.share(guesses, data)).reshape(-1, *shape[1:])
            target, offset = target - share, offset + share

    totals, reported = (target * seen).sum(axis=(0, 1)), seen.sum(axis=(0, 1))
    points, known = np.arange(data.points), reported > 0
    fitted = np.interp(points, points[known], totals[known] / reported[known])
    for _ in range(_FILLING_ROUNDS):
        filled = np.where(seen, target, fitted).reshape(-1, data.points)
        guesses["basis"], fitted = problem.one(Basis).fitted(filled)
        fitted = fitted.reshape(shape)
    guesses["theta"] = (offset + np.where(seen, target, fitted)).reshape(data.places, -1)
    fields = guesses, snap(fitted), shuffle
    return RoughFit(*jax.tree.map(lambda x: np.asarray(x, data.counts.dtype), fields))


def nothing_given(problem: Problem) -> Draws:
    dtype, parameters = problem.data.counts.dtype, problem.parameters()
    return {name: np.full(problem.shape(each), np.nan, dtype) for name, each in parameters.items()}


def starting_position(noise: Noise, problem: Problem, rough: RoughFit, given: Position) -> Position:
    """Each component's start, but for the values given. NaN, or any value outside its support, is
    not given. What is not given is made to suit what is."""
    position: Position = {}
    for component in problem.components:
        own = component.start(noise, rough, position, problem)
        for name, _, support, *_ in component.parameters():
            value = given.get(name, own[name])
            position[name] = jnp.where(support.contains(value), value, own[name])
            if isinstance(support, Fixed):
                position[name] = jnp.full_like(own[name], support.value)
    return position | {"theta": problem.one(ObservationModel).pin(position["theta"], problem.data)}
