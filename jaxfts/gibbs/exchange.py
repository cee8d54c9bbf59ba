"""Is an odd count a spike, or a jump of the trend? The two are separate modes, so this jumps."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.model.components.trend import Rough
from jaxfts.model.data import Data
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.spikes import Spikes
from jaxfts.model.state import Info, State
from jaxfts.numerics.kalman import following, previous
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_WIDENING = 1.5  # of the proposal over the innovations' scale, since they have heavy tails


@fused
def exchange_spikes(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Trade each kind of spike with the rough trend of its own layer. ξ is integrated out."""
    info = {}
    for spikes in problem.all(Spikes):
        for rough in (each for each in problem.all(Rough) if each.is_shared == spikes.is_shared):
            changes, info[f"{spikes.name}_exchange"] = _exchange(
                noise, state.position, problem.data, spikes, rough
            )
            state = state.moved(changes)
    return state, info


def _exchange(
    noise: Noise, position: Position, data: Data, spikes: Spikes, rough: Rough
) -> tuple[Position, Array]:
    """In every other cell, hold the sum of the two, and offer either no spike or a fresh trend."""
    old, spike = rough.share(position, data), spikes.share(position, data)
    phi, _, variance = recursion = rough.recursion(position, data)
    time = jnp.arange(old.shape[1], dtype=jnp.int32)[None]
    last = jnp.where(spikes.pooled(data.observed) > 0, time, -1).max(axis=1, keepdims=True)
    chosen = (time % 2 == 0) == (noise.uniform() < 0.5)
    chosen &= (time <= last) & (data.active_cells[None] > 0)

    is_inner, expected = time < last, phi * previous(old, axis=1)
    onward, next_variance = following(phi, axis=1), following(variance, axis=1)
    next_variance = jnp.where(is_inner, next_variance, 1)
    innovation = following(recursion.innovations(old), axis=1)
    centre = jnp.where(is_inner, (expected + following(old, axis=1)) / 2, expected)
    spread = _WIDENING * jnp.sqrt(variance)

    def log_weight(trend: Array, spike: Array) -> Array:
        """The density over the proposal's."""
        later = rough.log_student((innovation - onward * (trend - old)) ** 2 / next_variance)
        density = rough.log_student((trend - expected) ** 2 / variance) + is_inner * later
        density += spikes.log_priors(spike, position[spikes.rate])
        return density - jnp.where(spike == 0, 0, _log_normal(trend, centre, spread))

    total, to_zero = old + spike, noise.uniform(old.shape) < 0.5
    new = jnp.where(to_zero, total, centre + spread * noise.normal(old.shape))
    acceptance = chosen * probability(log_weight(new, total - new) - log_weight(old, spike))
    taken = noise.uniform(old.shape) < acceptance
    new, spike = jnp.where(taken, new, old), jnp.where(taken, total - new, spike)

    # After the last report the trend follows with its innovations held, and θ shifts along.
    jump = jnp.where(time == last, new - old, 0).sum(axis=1, keepdims=True)
    decay = jnp.exp(jnp.maximum(time - last, 0).astype(new.dtype) * log(phi[:, -1:]))
    tail = jnp.where(time > last, jump * decay, 0)
    changes = {rough.name: new + tail, spikes.name: spike}
    changes = {name: values.reshape(position[name].shape) for name, values in changes.items()}
    return changes | {"theta": position["theta"] + tail}, acceptance


def _log_normal(value: Array, centre: Array, spread: Array) -> Array:
    return -(((value - centre) / spread) ** 2 + log(2 * np.pi * spread**2)) / 2
