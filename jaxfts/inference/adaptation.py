"""The fast kernel's tuning: where it starts, and how it adapts in warm-up. Then it stays fixed."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.inference.gaussian.stack import Stack
from jaxfts.inference.moves.family import family_step_sizes
from jaxfts.inference.moves.general import initial_tuning
from jaxfts.model.blocks.process import Process
from jaxfts.model.parameters.parameter import Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import MOST_MOVES, Info, State, StepSize

# A random walk goes furthest if its steps' mean squared length, in standard deviations, is this.
_BEST_CURVATURE = 5.0
_MOST_RESHAPING = 3.0  # of the steps' variance in one direction, at one time
_SMALLEST_LOG_STEP = -12.0


def _step_sizes(problem: Problem, position: Position) -> list[StepSize]:
    # Along the ridge and across it. The target is the best rate for steps with two modes.
    found = [StepSize("ridge_step", "ridge", 0.3, 0.7, [[-2], [-3]], (2, "place"))]
    if problem.all(Process):  # how far a place's processes go towards their conditional mean
        found.append(StepSize("trend_step", "trend", 0.5, 0.0, 0, ("place",)))
    return found + family_step_sizes(problem, position) + problem.step_sizes()


def initial_state(position: Position, problem: Problem) -> State:
    """A position with a fresh workspace."""
    theta, sizes = position["theta"], problem.sizes()
    tuning = {"anchor": theta}  # the θ about which each cell's likelihood is expanded
    for each in _step_sizes(problem, position):
        shape = [sizes[dim] if isinstance(dim, str) else dim for dim in each.dims]
        tuning[each.name] = jnp.full(shape, np.array(each.first), theta.dtype)
    for stack in Stack.all(problem):
        tuning["acceptances"] = jnp.zeros(MOST_MOVES, theta.dtype)
        if size := Unconstrained(stack.hyperparameters, position).start.size:
            # The square root of the covariance of the hyperparameters' steps.
            spread = 2 / (stack.rows * theta.shape[1]) ** 0.5
            tuning[f"{stack.name}_walk"] = spread * jnp.eye(size, dtype=theta.dtype)
    return State(position, tuning | initial_tuning(position, problem), jnp.int32(0))


@fused
def adapt(state: State, problem: Problem, info: Info, warmup: Array) -> dict[str, Array]:
    """Robbins-Monro updates of the step sizes, and a running mean of θ as the anchor."""
    theta, old = state.position["theta"], state.tuning
    count = (state.sweeps + 1).astype(theta.dtype)
    # The mean forgets the start: it spans about the last eighth of the sweeps so far.
    new = {"anchor": old["anchor"] + 8 / (count + 7) * (theta - old["anchor"])}
    for name, move, target, largest, *_ in _step_sizes(problem, state.position):
        if move in info:
            step = old[name] + 2 * count**-0.6 * (info[move] - target)
            new[name] = jnp.clip(step, _SMALLEST_LOG_STEP, largest)
    for name in (name for name in old if name.endswith("_walk")):
        new[name] = _reshaped(old[name], info[f"_{name}"], count)
    new |= {name: info[f"_{name}"] for name in old if name.endswith("_leaps")}
    adapts = {name: (state.sweeps < warmup) & ~jnp.isnan(x) for name, x in new.items()}
    return old | {name: jnp.where(adapts[name], new[name], old[name]) for name in new}


def mean_acceptances(info: Info, tuning: dict[str, Array]) -> tuple[Info, dict[str, Array]]:
    """Each move's mean. The tuning keeps them, to stand for a move while it is not its turn."""
    moves = {move: acceptance for move, acceptance in info.items() if move[0] != "_"}
    if "acceptances" not in tuning:
        return {move: acceptance.mean() for move, acceptance in moves.items()}, tuning
    means, old = jnp.stack([jnp.nanmean(each) for each in moves.values()]), tuning["acceptances"]
    means = jnp.where(jnp.isnan(means), old[: len(moves)], means)
    kept = jnp.pad(means, (0, len(old) - len(moves)))
    return dict(zip(moves, means, strict=True)), tuning | {"acceptances": kept}


def _reshaped(root: Array, tried: Array, count: Array) -> Array:
    """Stretch or shrink the steps in each direction tried, towards the best curvature along one.

    Each row of ``tried`` is a step's normal variates, and then the curvature along it.
    """
    normal, curvature = tried[:, :-1], tried[:, -1]
    squares, gain = (normal**2).sum(axis=1), jnp.minimum(len(root) * count**-0.6, 1)
    # A step that leaves the support has no curvature, and was too long.
    excess = jnp.where(jnp.isfinite(curvature), curvature * len(root) / squares, jnp.inf)
    excess = jnp.clip(excess / _BEST_CURVATURE, 1 / _MOST_RESHAPING, _MOST_RESHAPING)
    for direction, stretch in zip(normal, (excess ** (-gain / 2) - 1) / squares, strict=True):
        root += stretch * (root * direction[None]).sum(axis=1, keepdims=True) * direction[None]
    return root
