"""The move for parameters that declare no structure: a short Hamiltonian trajectory.

Alone, such a parameter could hardly move, since θ and the other terms have settled around it. So
each trajectory carries them along, by a map whose Jacobian is known, and ``log_joint`` judges.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxfts.model.density import log_joint
from jaxfts.model.general.component import General
from jaxfts.model.general.family import GeneralFamily
from jaxfts.model.general.term import GeneralTerm
from jaxfts.model.noise_scale import cell_scales
from jaxfts.model.observation import ObservationModel
from jaxfts.model.parameters import Parameter, Position
from jaxfts.model.problem import Problem
from jaxfts.model.process import Process
from jaxfts.model.state import Arrays, Info, State, combine
from jaxfts.model.terms import Basis, linear_predictor
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_LEAPS = 3
_ACCEPTANCE = 0.7
# A trajectory whose energy varies by this much is refused, even if it gains: it may have leapt to
# where the user's density is all rounding error. Its reverse is refused too, so this is exact.
_DIVERGENT = 30.0
_LARGEST_LOG = 30.0  # of a step size or a squared gradient, so that float32 holds them
# From new values of the parameters and a map's number to the whole position, and the log Jacobian.
_Carry = Callable[[Position, Array], tuple[Position, Array | float]]


def _blocks(problem: Problem) -> dict[str, tuple[list[Parameter], int]]:
    """The parameters that move together, and how many maps can carry the others along."""
    kinds: dict[str, tuple[type[General], int]] = {
        "terms": (GeneralTerm, 2 + len(problem.all(Process))),
        "family": (GeneralFamily, 1),
    }
    return {
        name: (parameters, maps)
        for name, (kind, maps) in kinds.items()
        if (parameters := [x for each in problem.all(kind) for x in each.parameters()])
    }


def _free(parameters: Sequence[Parameter], position: Position) -> tuple[Array, Callable]:
    return ravel_pytree([each.support.unconstrain(position[each.name]) for each in parameters])


def initial_tuning(position: Position, problem: Problem) -> dict[str, Array]:
    """For each map, a log step size and then the log of each coordinate's mean squared gradient."""
    return {
        f"{name}_leaps": jnp.zeros((maps, 1 + len(free := _free(own, position)[0])), free.dtype)
        for name, (own, maps) in _blocks(problem).items()
    }


def move_general(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """The terms' parameters, and then the family's."""
    infos = []
    for name in _blocks(problem):
        state, info = _move_block(noise, state, problem, name)
        infos.append(info)
    return state, combine(*infos)


def _move_block(noise: Noise, state: State, problem: Problem, name: str) -> tuple[State, Info]:
    """A trajectory under the first map, and one under whichever of the others has its turn."""
    (parameters, maps), tuning = _blocks(problem)[name], state.tuning[f"{name}_leaps"]
    carrier = _carry_with_terms if name == "terms" else _carry_with_family
    chosen = jnp.stack([0 * state.sweeps, 1 + state.sweeps % max(maps - 1, 1)])[:maps]

    def move(position: Position, given: Arrays) -> tuple[Position, Arrays]:
        carry = carrier(state.replace(position=position), problem)
        return _trajectory(position, problem, parameters, carry, *given)

    draws = noise.normal((len(chosen), tuning.shape[1] - 1)), noise.uniform((len(chosen), 2))
    given: Arrays = chosen, tuning[chosen], *draws
    position, outcomes = lax.scan(move, state.position, given)
    acceptance, gradient = outcomes
    adapted = tuning.at[chosen].set(_adapted(tuning[chosen], acceptance, gradient, state.sweeps))
    return state.moved(position), {name: acceptance, f"_{name}_leaps": adapted}


def as_offset(position: Position, problem: Problem) -> Problem:
    """The problem for the rest of a sweep, in which such a term is a known part of θ's mean."""
    if not (terms := problem.all(GeneralTerm)):
        return problem
    offset = sum((each.share(position, problem.data) for each in terms), problem.data.offset)
    others = tuple(each for each in problem.components if not isinstance(each, GeneralTerm))
    return Problem(problem.data.replace(offset=offset), others)


def _trajectory(
    position: Position,
    problem: Problem,
    parameters: Sequence[Parameter],
    carry: _Carry,
    which: Array,
    tuning: Array,
    momentum: Array,
    uniform: Array,
) -> tuple[Position, Arrays]:
    """Returns the position, the acceptance probability and the gradient at the start."""
    start, unravel = _free(parameters, position)

    def log_density(free: Array) -> tuple[Array, Position]:
        pairs = [x.support.constrain(u) for x, u in zip(parameters, unravel(free), strict=True)]
        named = {x.name: value for x, (value, _) in zip(parameters, pairs, strict=True)}
        moved, log_jacobian = carry(named, which)
        return log_joint(moved, problem) + log_jacobian + sum(x.sum() for _, x in pairs), moved

    def leap(now: tuple, step: Array) -> tuple[tuple, Arrays]:
        free, momentum, gradient, _ = now
        momentum += step * gradient / 2
        free += step * momentum
        (density, moved), gradient = jax.value_and_grad(log_density, has_aux=True)(free)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)  # any force is valid
        momentum += step * gradient / 2
        return (free, momentum, gradient, moved), (density - (momentum**2).sum() / 2, gradient)

    # A random length cannot fall in step with an orbit. The first leap goes nowhere, and finds the
    # density and its gradient, so that they compile once.
    step = (0.5 + uniform[0]) * jnp.exp(tuning[0] - tuning[1:] / 2)
    steps = (jnp.arange(_LEAPS + 1) > 0)[:, None] * step[None]
    first = start, momentum, jnp.zeros_like(start), position
    (*_, moved), (energy, gradients) = lax.scan(leap, first, steps)
    acceptance = jnp.where(jnp.ptp(energy) < _DIVERGENT, probability(energy[-1] - energy[0]), 0)
    taken = partial(jnp.where, uniform[1] < acceptance)
    return jax.tree.map(taken, moved, position), (acceptance, gradients[0])


def _adapted(tuning: Array, acceptance: Array, gradient: Array, sweeps: Array) -> Array:
    """A coordinate's mean squared gradient is its conditional precision, which sets its scale."""
    count = (sweeps + 1).astype(tuning.dtype)
    step = tuning[:, 0] + 2 * count**-0.6 * (acceptance - _ACCEPTANCE)
    share = 8 / (count + 15)  # it forgets the start, where gradients are large
    squares = jnp.log((1 - share) * jnp.exp(tuning[:, 1:]) + share * gradient**2)
    return jnp.clip(jnp.column_stack([step, squares]), -_LARGEST_LOG, _LARGEST_LOG)


def _carry_with_terms(state: State, problem: Problem) -> _Carry:
    """θ follows its mean as far as the data let it. Under each map but the first, another term
    also gives up as much of the change in the effect as it can hold: β with μ, or a process.

    Each map adds to some parameters a function of others, so its Jacobian is one.
    """
    position, data = state.position, problem.data
    mean = linear_predictor(position, problem)
    follow = problem.one(ObservationModel).expand(position, data, state.tuning["anchor"]).follow

    def carry(named: Position, which: Array) -> tuple[Position, float]:
        moved = position | named
        change = linear_predictor(moved, problem) - mean
        for number, shares in enumerate(_shares(change, position, problem), 1):
            moved |= {k: moved[k] - jnp.where(which == number, x, 0) for k, x in shares.items()}
        theta = position["theta"] + follow * (linear_predictor(moved, problem) - mean)
        return moved | {"theta": theta}, 0.0

    return carry


def _shares(
    change: Float[Array, "P cells"], position: Position, problem: Problem
) -> list[Position]:
    """For each term that could stand in for a change of θ's mean, its parameters' changes."""
    data = problem.data
    beta = problem.one(Basis).project(data.by_season(change), position)
    seasonal = {"beta": beta, "mu": beta.sum(axis=(0, 1)) / (data.places * data.active.sum())}
    processes = ({x.name: change.mean(0) if x.is_shared else change} for x in problem.all(Process))
    return [seasonal, *processes]


def _carry_with_family(state: State, problem: Problem) -> _Carry:
    """θ keeps its standardised residuals under the Laplace approximation of its conditional."""
    position, family = state.position, problem.one(ObservationModel)
    mean, scale = linear_predictor(position, problem), cell_scales(position)

    def conditional(named: Position) -> tuple[Array, Array]:
        cells = family.expand(position | named, problem.data, state.tuning["anchor"])
        return mean + scale**2 * cells.slope(mean), scale * jnp.sqrt(cells.follow)

    old_centre, old_spread = conditional({})

    def carry(named: Position, which: Array) -> tuple[Position, Array]:
        centre, spread = conditional(named)
        theta = centre + spread / old_spread * (position["theta"] - old_centre)
        return position | named | {"theta": theta}, jnp.log(spread / old_spread).sum()

    return carry
