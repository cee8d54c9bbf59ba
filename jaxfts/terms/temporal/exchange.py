"""Is an odd count a sparse effect, or a jump of the trend? These are separate modes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.blocks.process import Process
from jaxfts.model.inputs.data import Data
from jaxfts.model.parameters.parameter import Position
from jaxfts.numerics.recursion import following, previous
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise
from jaxfts.terms.sparse.effect import SparseEffect

_WIDENING = 1.5  # of the proposal over the innovations' scale, since they have heavy tails


def exchange(
    noise: Noise, position: Position, data: Data, sparse: SparseEffect, rough: Process
) -> tuple[Position, Array]:
    """In every other cell, hold the sum of the two, and offer either no effect or a fresh trend.

    The trend has order one, and its weights ξ are integrated out.
    """
    old, effect = rough.share(position, data), sparse.share(position, data)
    (phi,), variance = transition = rough.transition(position, data)
    time = jnp.arange(old.shape[1], dtype=jnp.int32)[None]
    last = jnp.where(sparse.pooled(data.observed) > 0, time, -1).max(axis=1, keepdims=True)
    chosen = (time % 2 == 0) == (noise.uniform() < 0.5)
    chosen &= (time <= last) & (data.active_cells[None] > 0)

    is_inner, expected = time < last, phi * previous(old, axis=1)
    onward, next_variance = following(phi, axis=1), following(variance, axis=1)
    next_variance = jnp.where(is_inner, next_variance, 1)
    innovation = following(transition.innovations(old), axis=1)
    centre = jnp.where(is_inner, (expected + following(old, axis=1)) / 2, expected)
    spread = _WIDENING * jnp.sqrt(variance)

    def log_weight(trend: Array, effect: Array) -> Array:
        """The density over the proposal's."""
        later = rough.log_student((innovation - onward * (trend - old)) ** 2 / next_variance)
        density = rough.log_student((trend - expected) ** 2 / variance) + is_inner * later
        density += sparse.log_priors(effect, position[sparse.rate])
        return density - jnp.where(effect == 0, 0, _log_normal(trend, centre, spread))

    total, to_zero = old + effect, noise.uniform(old.shape) < 0.5
    new = jnp.where(to_zero, total, centre + spread * noise.normal(old.shape))
    acceptance = chosen * probability(log_weight(new, total - new) - log_weight(old, effect))
    taken = noise.uniform(old.shape) < acceptance
    new, effect = jnp.where(taken, new, old), jnp.where(taken, total - new, effect)

    # After the last report the trend follows with its innovations held, and θ shifts along.
    jump = jnp.where(time == last, new - old, 0).sum(axis=1, keepdims=True)
    decay = jnp.exp(jnp.maximum(time - last, 0).astype(new.dtype) * log(phi[:, -1:]))
    tail = jnp.where(time > last, jump * decay, 0)
    changes = {rough.name: new + tail, sparse.name: effect}
    changes = {name: values.reshape(position[name].shape) for name, values in changes.items()}
    return changes | {"theta": position["theta"] + tail}, acceptance


def _log_normal(value: Array, centre: Array, spread: Array) -> Array:
    return -(((value - centre) / spread) ** 2 + log(2 * np.pi * spread**2)) / 2
