"""The trend's moves. It and β explain the same curves, so they are drawn together."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfts.gibbs.layers import Cells, Layer, companion
from jaxfts.model.laplace import Laplace
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.process import Process
from jaxfts.model.state import Arrays, Info, State, combine
from jaxfts.model.terms import linear_predictor
from jaxfts.numerics.fusion import fused
from jaxfts.numerics.special import rsqrt
from jaxfts.numerics.state_space import run_filter, smooth
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_WALK = 5  # random-walk steps of a layer's hyperparameters in each sweep


def update_trend(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Each layer with its hyperparameters given θ, and the trend's split between the layers."""
    infos = []
    for layer in Layer.all(problem):
        if layer.is_shared:
            state = split_trend(noise, state, problem)
        state, info = update_layer(noise, state, layer)
        infos.append(info)
    return state, combine(*infos)


@fused
def update_layer(noise: Noise, state: State, layer: Layer) -> tuple[State, Info]:
    """Only the observed cells' θ is held. Any other shifts with its mean."""
    position, problem = state.position, layer.problem
    weight = problem.data.observed / position["sigma_eps"][:, None] ** 2
    slope = weight * (position["theta"] - linear_predictor(position, problem))
    part = layer._replace(is_whole=False)
    values, pooled = part.observations(position, weight, slope)
    state, info = _walk(noise, state, part, values, part.with_noise(position, pooled))
    changes = layer.draw(noise, state, *layer.observations(position, weight, slope))
    theta = position["theta"] + (1 - problem.data.observed) * layer.shift(position, changes)
    return state.moved(layer.changed(position, changes) | {"theta": theta}), info


def _walk(
    noise: Noise, state: State, layer: Layer, values: Cells, weight: Cells
) -> tuple[State, Info]:
    """Metropolis steps of the processes' hyperparameters, with the processes integrated out.

    A first step that goes nowhere finds the density, so that the filter compiles once.
    """
    processes = layer.processes
    ends = np.cumsum([each.order + 1 for each in processes[:-1]])

    def at(free: Array) -> tuple[State, Array]:
        changes: Position = {}
        density = jnp.zeros((), noise.dtype)
        for each, own in zip(processes, jnp.split(free, ends), strict=True):
            changes |= each.constrained(own)
            density += each.log_prior_of_free(own)
        return state.moved(changes), density

    def move(old: Arrays, draw: Arrays) -> tuple[Arrays, Array]:
        free = old[0] + draw[0]
        moved, density = at(free)
        density += run_filter(layer.system(moved), weight.T, values.T[:, None]).log_likelihood()
        acceptance = probability(density - old[1])
        pairs = zip((free, density), old, strict=True)
        return tuple(jnp.where(draw[1] < acceptance, *pair) for pair in pairs), acceptance

    free = jnp.concatenate([each.free(state.position) for each in processes])
    normal = noise.normal((_WALK, len(free)))
    steps = jnp.pad(normal @ state.tuning[f"{layer.name}_walk"].T, ((1, 0), (0, 0)))
    start: Arrays = free, jnp.array(-jnp.inf, noise.dtype)
    (free, _), acceptance = lax.scan(move, start, (steps, jnp.pad(noise.uniform((_WALK,)), (1, 0))))
    return at(free)[0], {f"{layer.name}_walk": acceptance[1:], f"_{layer.name}_walk": normal}


@fused
def split_trend(noise: Noise, state: State, problem: Problem) -> State:
    """Each shared process given its sum with each place's own, which leaves θ's mean as it is.

    The places' mean innovation is an observation of the shared process's last three values.
    """
    position, data, changes = state.position, problem.data, {}
    pairs = (layer.processes for layer in Layer.all(problem))
    for own, shared in zip(*pairs, strict=True):
        total = own.share(position, data) + shared.share(position, data)
        recursion = own.recursion(position, data)
        weights = state.tail_weights[own.name] / recursion.variance
        weight = weights.sum(axis=0)[:, None]
        values = (weights * recursion.innovations(total)).sum(axis=0)[:, None] / weight
        loading = jnp.vstack([jnp.ones_like(weight.T), -recursion.first, -recursion.second]).T
        system = companion(
            shared.recursion(position, data), state.tail_weights[shared.name], own.order + 1
        )._replace(loading=loading[:, : own.order + 1])
        inputs = jnp.sqrt(system.variance) * noise.normal(weight.shape)[:, None]
        values += rsqrt(weight) * noise.normal(weight.shape)
        filtered = run_filter(system, weight, values[:, None], inputs)
        drawn = smooth(system, filtered, filtered.errors[:, 0], inputs)[0][:, 0, 0]
        changes |= {shared.name: drawn, own.name: total - drawn[None]}
    return state.moved(changes)


@fused
def move_trend(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    """Each place's own trend under the Laplace approximation, with θ shifted along."""
    if not problem.all(Process) or laplace.cells.exact is None:
        return state, laplace, {}
    position, layer = state.position, Layer(problem, is_shared=False, is_whole=False)
    values, weight = layer.observations(position, laplace.cells.weight, laplace.slope)
    changes = layer.draw(noise, state, values, weight, jnp.exp(state.tuning["trend_step"]))
    theta, moved = laplace.shifted(position["theta"], layer.shift(position, changes))
    acceptance = probability((moved.error - laplace.error).sum(axis=1))
    taken = noise.uniform(acceptance.shape) < acceptance

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(taken.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    proposal = layer.changed(position, changes) | {"theta": theta}
    state = state.moved({name: choose(new, position[name]) for name, new in proposal.items()})
    laplace = Laplace(laplace.cells, *map(choose, moved[1:], laplace[1:]))
    return state, laplace, {"trend": acceptance}
