"""The trend's moves. It and β explain the same curves, so they are drawn together."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.gibbs.breaks import explain_break
from jaxfts.gibbs.layers import Collapsed, Layer, companion
from jaxfts.gibbs.observation import augment
from jaxfts.model.components.volatility import Volatility
from jaxfts.model.laplace import Expansion, Laplace
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.process import VOLATILITY, Process
from jaxfts.model.state import Info, State, combine
from jaxfts.model.terms import linear_predictor
from jaxfts.numerics.special import rsqrt
from jaxfts.numerics.state_space import run_filter, smooth
from jaxfts.random.metropolis import probability, walk
from jaxfts.random.noise import Noise

_WALK = 5  # random-walk steps of a layer's hyperparameters in each sweep
_SPANS, _SHIFT = (1, 2, 6), 0.35  # so many last seasons' volatility shifts, by this over √span
_LogLikelihood = Callable[[Position], Array]  # of each row of a layer, after these changes


def update_trend(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Each layer with its hyperparameters given ω, and the trend's split between the layers."""
    if not problem.all(Process):
        return state, {}
    infos, cells = [], augment(noise, state, problem)
    for layer in Layer.all(problem):
        if layer.is_shared:
            state = split_trend(noise, state, problem)
        state, info = update_layer(noise, explain_break(noise, state, layer, cells), layer, cells)
        infos.append(info)
    return state, combine(*infos)


@fused
def update_layer(
    noise: Noise, collapsed: Collapsed, layer: Layer, cells: Expansion
) -> tuple[State, Info]:
    """``cells`` is an exactly Gaussian likelihood, so θ shifts along and nothing is refused."""
    state = collapsed.stale
    position, problem = state.position, layer.problem
    weight, slope = cells.weight, cells.slope(linear_predictor(position, problem))
    part = layer._replace(is_whole=False)
    values, pooled = part.observations(position, weight, slope)
    pooled = part.with_noise(position, pooled)

    def log_likelihood(changes: Position) -> Array:
        system = part.system(state.moved(changes))
        return run_filter(system, pooled.T, values.T[:, None]).log_likelihood()

    changes, info = _walk(noise, state, part, log_likelihood)
    if not layer.is_shared:
        changes, info["volatility"] = _shift_volatility(
            noise, position | changes, problem, log_likelihood
        )
    state = state.moved(changes)
    changes = layer.draw(noise, state, *layer.observations(position, weight, slope))
    theta = position["theta"] + cells.follow * layer.shift(position, changes)
    return state.moved(layer.changed(position, changes) | {"theta": theta}), info


def _walk(
    noise: Noise, state: State, layer: Layer, log_likelihood: _LogLikelihood
) -> tuple[Position, Info]:
    """Random-walk steps of the processes' hyperparameters, with the processes integrated out."""
    processes = layer.processes
    ends = np.cumsum([len(each.centre) for each in processes[:-1]])

    def at(free: Array) -> tuple[Position, Array]:
        changes: Position = {}
        density = jnp.zeros((), noise.dtype)
        for each, own in zip(processes, jnp.split(free[0], ends), strict=True):
            changes |= each.constrained(own)
            density += each.log_prior_of_free(own)
        return changes, density

    def log_density(free: Array) -> Array:
        changes, density = at(free)
        return density + log_likelihood(changes).sum(keepdims=True)

    free = jnp.concatenate([each.free(state.position) for each in processes])[None]
    normal = noise.normal((_WALK, free.size))
    steps = (normal @ state.tuning[f"{layer.name}_walk"].T)[:, None]
    free, acceptance = walk(log_density, free, steps, noise.uniform((_WALK, 1)))
    return at(free)[0], {f"{layer.name}_walk": acceptance[:, 0], f"_{layer.name}_walk": normal}


def _shift_volatility(
    noise: Noise, position: Position, problem: Problem, log_likelihood: _LogLikelihood
) -> tuple[Position, Array]:
    """The same for each place's volatility, from some season on. Forecasts turn on the last."""
    data, prior = problem.data, problem.one(Volatility)

    def log_density(values: Array) -> Array:
        return prior.log_priors(values, data) + log_likelihood(position | {VOLATILITY: values})

    spans = np.minimum(_SPANS, data.seasons)[:, None, None]
    shapes = (np.arange(data.seasons)[::-1] < spans) * _SHIFT / spans**0.5
    steps = jnp.asarray(shapes, noise.dtype) * noise.normal((len(spans), data.places, 1))
    uniform = noise.uniform(steps.shape[:2])
    values, acceptance = walk(log_density, position[VOLATILITY], steps, uniform)
    return position | {VOLATILITY: values}, acceptance


@fused
def split_trend(noise: Noise, state: State, problem: Problem) -> State:
    """Each shared process given its sum with each place's own, which leaves θ's mean as it is.

    The places' mean innovation is an observation of the shared process's last three values.
    """
    position, data, changes = state.position, problem.data, Position()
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
