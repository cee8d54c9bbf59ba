"""Moves that a CPU makes in only some of the sweeps.

Where a stack draws the terms together, that draw does most of the mixing. The other moves cost
twice as much, and change what a forecast depends on only weakly, so they take turns. The
turn depends on the sweep's number alone, so the posterior is the same. A GPU makes every move,
since it would have to wait on the host to skip one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.platform import on_gpu
from jaxfts.model.state import Info
from jaxfts.numerics.loops import only_if
from jaxfts.random.noise import Noise, with_noise

Chain = TypeVar("Chain")

FIRST_SWEEPS = 100  # these make every move, since a chain has far to go and its proposals to tune


class Turn(NamedTuple):
    """One sweep in every ``period``."""

    period: int
    phase: int

    def is_due(self, sweeps: Array) -> Array:
        return (sweeps % self.period == self.phase) | (sweeps < FIRST_SWEEPS)


BREAKS, VOLATILITY = Turn(2, 0), Turn(2, 1)
# Any rarer, and the forecast's spread would take longer to converge, though its centre would not.
RIDGE, TERMS = Turn(2, 0), Turn(2, 1)
EXCHANGES = Turn(8, 0)


def in_turn(
    turn: Turn,
    sweeps: Array,
    move: Callable[[Noise, Chain], tuple[Chain, Info]],
    noise: Noise,
    state: Chain,
) -> tuple[Chain, Info]:
    """Make the move if it is due after so many sweeps. If not, all that it reports is NaN."""
    if on_gpu():
        return move(noise, state)
    # A move that is skipped draws no noise. With ``jit`` it is traced once, for its shapes too.
    made = jax.jit(lambda key: with_noise(key, lambda own: move(own, state), noise.dtype))
    key = noise.key()
    skipped = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), made.eval_shape(key)[1])
    return only_if(turn.is_due(sweeps), partial(made, key), (state, skipped))
