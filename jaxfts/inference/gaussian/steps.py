"""The stacks' moves. Several blocks can explain the same curves, so they are drawn together."""

import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.inference.gaussian.stack import Collapsed, Stack
from jaxfts.inference.moves.observation import augment
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.blocks.gaussian import Marginal, NoiseBlock, StateBlock
from jaxfts.model.blocks.process import Process
from jaxfts.model.observation.laplace import Expansion, Laplace
from jaxfts.model.parameters.parameter import Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.numerics.kalman import run_filter, smooth
from jaxfts.numerics.special import rsqrt
from jaxfts.random.metropolis import probability, walk
from jaxfts.random.noise import Noise

_WALK = 5  # random-walk steps of a stack's hyperparameters in each sweep


def update_stacks(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Each stack with its hyperparameters given ω, and the processes' split between the two."""
    if not (stacks := Stack.all(problem)):
        return state, {}
    infos, cells = [], augment(noise, state, problem)
    for stack in stacks:
        if stack.is_shared:
            state = split_processes(noise, state, problem)
        state, info = update_stack(noise, redraw_weights(noise, state, stack, cells), stack, cells)
        infos.append(info)
    return state, combine(*infos)


def redraw_weights(noise: Noise, state: State, stack: Stack, cells: Expansion) -> Collapsed:
    for each in stack.blocks(StateBlock):
        state = each.redraw_weights(noise, state, stack.problem, cells)
    return Collapsed(state)


@fused
def update_stack(
    noise: Noise, collapsed: Collapsed, stack: Stack, cells: Expansion
) -> tuple[State, Info]:
    """``cells`` is an exactly Gaussian likelihood, so θ shifts along and nothing is refused."""
    state = collapsed.stale
    position, problem = state.position, stack.problem
    weight, slope = cells.weight, cells.slope(linear_predictor(position, problem))
    part = stack._replace(is_whole=False)
    values, pooled = part.observations(position, weight, slope)
    held = part.with_noise(position, pooled)
    noise_moves = any(each.hyperparameters() for each in part.blocks(NoiseBlock))

    def log_likelihood(changes: Position) -> Array:
        moved = state.moved(changes)
        weight = part.with_noise(moved.position, pooled) if noise_moves else held
        return run_filter(part.system(moved), weight.T, values.T[:, None]).log_likelihood()

    scales, info = _walk(noise, state, stack, log_likelihood)
    for each in part.blocks(StateBlock):
        own, moves = each.walk(noise, position | scales, problem, log_likelihood)
        scales, info = scales | own, info | moves
    state = state.moved(scales)
    changes, scales = stack.draw(noise, state, *stack.observations(position, weight, slope))
    theta = position["theta"] + cells.follow * stack.shift(position, changes)
    return state.moved(stack.changed(position, changes) | scales | {"theta": theta}), info


def _walk(
    noise: Noise, state: State, stack: Stack, log_likelihood: Marginal
) -> tuple[Position, Info]:
    """Random-walk steps of the hyperparameters, with the processes and noises integrated out."""
    if not stack.hyperparameters:
        return {}, {}
    vector = Unconstrained(stack.hyperparameters, state.position)

    def log_density(free: Array) -> Array:
        return vector.log_prior(free[0]) + log_likelihood(vector.named(free[0])).sum(keepdims=True)

    name, normal = f"{stack.name}_walk", noise.normal((_WALK, vector.start.size))
    steps = (normal @ state.tuning[name].T)[:, None]
    free, acceptance = walk(log_density, vector.start[None], steps, noise.uniform((_WALK, 1)))
    return vector.named(free[0]), {name: acceptance[:, 0], f"_{name}": normal}


@fused
def split_processes(noise: Noise, state: State, problem: Problem) -> State:
    """Each shared process given its sum with each place's own of that order. θ's mean stays.

    The places' mean innovation is an observation of the shared process's last few values.
    """
    data, (owns, shareds) = problem.data, (Stack(problem, x).blocks(Process) for x in (False, True))
    for own, shared in ((x, y) for y in shareds for x in owns if x.order == y.order):
        transition = own.weighted(state, data)
        if any(len(phi) > 1 for phi in transition.phi):  # the places' innovations have no one form
            continue
        total = own.share(state.position, data) + shared.share(state.position, data)
        weight = transition.precision.sum(axis=0)[:, None]
        values = (transition.precision * transition.innovations(total)).sum(axis=0)[
            :, None
        ] / weight
        loading = jnp.vstack([jnp.ones_like(weight.T), *(-phi for phi in transition.phi)]).T
        system = (
            shared.weighted(state, data).system(own.order + 1)._replace(loading=loading[..., None])
        )
        inputs = jnp.sqrt(system.variance) * noise.normal(weight.shape)[:, None]
        values += rsqrt(weight) * noise.normal(weight.shape)
        filtered = run_filter(system, weight, values[:, None], inputs)
        drawn = smooth(system, filtered, filtered.errors[:, 0], inputs)[0][:, 0, 0]
        state = state.moved({shared.name: drawn, own.name: total - drawn[None]})
    return state


@fused
def move_processes(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    """Each place's own processes under the Laplace approximation, with θ shifted along."""
    position, stack = state.position, Stack(problem, is_shared=False, is_whole=False)
    if not stack.blocks(Process) or laplace.cells.exact is None:
        return state, laplace, {}
    values, weight = stack.observations(position, laplace.cells.weight, laplace.slope)
    changes, _ = stack.draw(noise, state, values, weight, jnp.exp(state.tuning["trend_step"]))
    theta, moved = laplace.shifted(position["theta"], stack.shift(position, changes))
    acceptance = probability((moved.error - laplace.error).sum(axis=1))
    taken = noise.uniform(acceptance.shape) < acceptance

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(taken.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    proposal = stack.changed(position, changes) | {"theta": theta}
    state = state.moved({name: choose(new, position[name]) for name, new in proposal.items()})
    laplace = Laplace(laplace.cells, *map(choose, moved[1:], laplace[1:]))
    return state, laplace, {"trend": acceptance}
