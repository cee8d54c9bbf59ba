"""The stacks' moves. Several blocks can explain the same curves, so they are drawn together."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.compiling.platform import on_gpu
from jaxfts.inference.gaussian.stack import Collapsed, Stack
from jaxfts.inference.moves.observation import augment, draw_theta
from jaxfts.inference.schedule import BREAKS, VOLATILITY, in_turn
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.blocks.gaussian import Marginal, NoiseBlock, StateBlock
from jaxfts.model.blocks.process import Process
from jaxfts.model.observation.laplace import Expansion, Laplace
from jaxfts.model.parameters.parameter import Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.numerics.kalman import run_filter, smooth
from jaxfts.numerics.products import row_products
from jaxfts.numerics.special import rsqrt
from jaxfts.random.metropolis import guided_walk, probability
from jaxfts.random.noise import Noise


def update_stacks(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Given ω: each stack with its hyperparameters, the split between the two, and then θ.

    θ is integrated out until that last step, and none before it reads θ.
    """
    if not (stacks := Stack.all(problem)):
        return state, {}
    infos, cells = [], augment(noise, state, problem)
    for stack in stacks:
        if stack.is_shared:
            state = split_processes(noise, state, problem)
        collapsed = Collapsed(state)
        for turn, move in (BREAKS, redraw_weights), (VOLATILITY, walk_blocks):
            move = partial(move, stack=stack, cells=cells)
            collapsed, info = in_turn(turn, state.sweeps, move, noise, collapsed)
            infos.append(info)
        state, info = update_stack(noise, collapsed, stack, cells)
        infos.append(info)
    return draw_theta(noise, state, problem, cells), combine(*infos)


def redraw_weights(
    noise: Noise, collapsed: Collapsed, stack: Stack, cells: Expansion
) -> tuple[Collapsed, Info]:
    state = collapsed.stale
    for each in stack.blocks(StateBlock):
        state = each.redraw_weights(noise, state, stack.problem, cells)
    return Collapsed(state), {}


@fused
def walk_blocks(
    noise: Noise, collapsed: Collapsed, stack: Stack, cells: Expansion
) -> tuple[Collapsed, Info]:
    """Each block's own steps of any further parameters of its prior."""
    state, problem = collapsed.stale, stack.problem
    slope = cells.slope(linear_predictor(state.position, problem))
    log_likelihood, scales, info = _marginal(state, stack, cells.weight, slope), Position(), Info()
    for each in stack.blocks(StateBlock):
        own, moves = each.walk(noise, state.position | scales, problem, log_likelihood)
        scales, info = scales | own, info | moves
    return Collapsed(state.moved(scales)), info


@fused
def update_stack(
    noise: Noise, collapsed: Collapsed, stack: Stack, cells: Expansion
) -> tuple[State, Info]:
    """Its hyperparameters, and then all its blocks. ``cells`` is an exactly Gaussian likelihood."""
    state, position = collapsed.stale, collapsed.stale.position
    weight, slope = cells.weight, cells.slope(linear_predictor(position, stack.problem))
    scales, info = _walk(noise, state, stack, _marginal(state, stack, weight, slope))
    observations = stack.observations(position, weight, slope)
    changes, state = stack.draw(noise, state.moved(scales), *observations)
    return state.moved(stack.changed(position, changes)), info


def _marginal(state: State, stack: Stack, weight: Array, slope: Array) -> Marginal:
    position, part = state.position, stack._replace(is_whole=False)
    values, pooled = part.observations(position, weight, slope)
    held = part.with_noise(position, pooled)
    noise_moves = any(each.hyperparameters() for each in part.blocks(NoiseBlock))

    def log_likelihood(changes: Position) -> Array:
        moved = state.moved(changes)
        weight = part.with_noise(moved.position, pooled) if noise_moves else held
        return run_filter(part.system(moved), weight.T, values.T[:, None]).log_likelihood()

    return log_likelihood


def _walk(
    noise: Noise, state: State, stack: Stack, log_likelihood: Marginal
) -> tuple[Position, Info]:
    """Guided steps of the hyperparameters, with the processes and noises integrated out."""
    if not stack.hyperparameters:
        return {}, {}
    vector = Unconstrained(stack.hyperparameters, state.position)

    def log_density(free: Array) -> Array:
        return vector.log_prior(free[0]) + log_likelihood(vector.named(free[0])).sum(keepdims=True)

    name, pairs = f"{stack.name}_walk", _pairs(stack)
    normal, uniform = noise.normal((pairs, vector.start.size)), noise.uniform((2 * pairs, 1))
    steps = row_products(normal, state.tuning[name])[:, None]
    free, acceptance, curvature = guided_walk(log_density, vector.start[None], steps, uniform)
    info = {name: acceptance[:, 0], f"_{name}": jnp.hstack([normal, curvature])}
    return vector.named(free[0]), info


def _pairs(stack: Stack) -> int:
    """Of steps. A CPU filters one row cheaply, and a GPU tries one pair in one pass."""
    return 1 if on_gpu() else 4 if stack.rows == 1 else 2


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
