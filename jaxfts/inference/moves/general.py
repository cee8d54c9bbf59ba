"""The move for terms that declare no structure: a short Hamiltonian trajectory.

Alone, their parameters could hardly move, since θ and the other terms have settled around it. So
each trajectory carries them along, by a map whose Jacobian is one, and ``log_joint`` judges.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.model.blocks.cell_terms import CellTerm, linear_predictor
from jaxfts.model.density import log_joint
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Parameter, Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, Info, State
from jaxfts.model.user.term import GeneralTerm
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_LEAPS = 3
_ACCEPTANCE = 0.7
# A trajectory whose energy varies by this much is refused, even if it gains: it may have leapt to
# where the user's density is all rounding error. Its reverse is refused too, so this is exact.
_DIVERGENT = 30.0
_LARGEST_LOG = 30.0  # of a step size or a squared gradient, so that float32 holds them
# From new values of the parameters and a map's number to the whole position.
_Carry = Callable[[Position, Array], Position]


def _parameters(problem: Problem) -> list[Parameter]:
    return [each for term in problem.all(GeneralTerm) for each in term.parameters()]


def initial_tuning(position: Position, problem: Problem) -> dict[str, Array]:
    """For each map, a log step size and then the log of each coordinate's mean squared gradient."""
    if not (parameters := _parameters(problem)):
        return {}
    maps = 1 + len(jax.eval_shape(_substitutes, position["theta"], position, problem))
    shape = maps, 1 + Unconstrained(parameters, position).start.size
    return {"terms_leaps": jnp.zeros(shape, position["theta"].dtype)}


def move_general(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """A trajectory under the first map, and one under whichever of the others has its turn."""
    if not (parameters := _parameters(problem)):
        return state, {}
    maps = len(tuning := state.tuning["terms_leaps"])
    chosen = jnp.stack([0 * state.sweeps, 1 + state.sweeps % (maps - 1)])

    def move(position: Position, given: Arrays) -> tuple[Position, Arrays]:
        carry = _carrier(state.replace(position=position), problem)
        return _trajectory(position, problem, parameters, carry, *given)

    draws = noise.normal((len(chosen), tuning.shape[1] - 1)), noise.uniform((len(chosen), 2))
    given: Arrays = chosen, tuning[chosen], *draws
    position, outcomes = lax.scan(move, state.position, given)
    acceptance, gradient = outcomes
    adapted = tuning.at[chosen].set(_adapted(tuning[chosen], acceptance, gradient, state.sweeps))
    return state.moved(position), {"terms": acceptance, "_terms_leaps": adapted}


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
    start = (vector := Unconstrained(parameters, position)).start

    def log_density(free: Array) -> tuple[Array, Position]:
        moved = carry(vector.named(free), which)
        return log_joint(moved, problem) + vector.log_jacobian(free), moved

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


def _carrier(state: State, problem: Problem) -> _Carry:
    """θ follows its mean as far as the data let it. Under each map but the first, another term
    also gives up as much of the change in the effect as it can hold.

    Each map adds to some parameters a function of others, so its Jacobian is one.
    """
    position, data = state.position, problem.data
    mean = linear_predictor(position, problem)
    follow = problem.one(ObservationModel).expand(position, data, state.tuning["anchor"]).follow

    def carry(named: Position, which: Array) -> Position:
        moved = position | named
        change = linear_predictor(moved, problem) - mean
        for number, shares in enumerate(_substitutes(change, position, problem), 1):
            moved |= {k: moved[k] - jnp.where(which == number, x, 0) for k, x in shares.items()}
        theta = position["theta"] + follow * (linear_predictor(moved, problem) - mean)
        return moved | {"theta": theta}

    return carry


def _substitutes(
    change: Float[Array, "P cells"], position: Position, problem: Problem
) -> list[Position]:
    """For each term that could take up a change of θ's mean, its parameters' changes."""
    found: list[Position] = []
    for each in problem.all(CellTerm):
        found.append(total := Position())
        for direction in each.substitutes(change, position, problem):
            total |= {name: x + total.get(name, 0) for name, x in direction.items()}
    return [each for each in found if each]
