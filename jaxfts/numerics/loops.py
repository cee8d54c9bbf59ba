"""Loops and branches that a GPU runs without waiting on the host, and that it can fuse."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxfts.compiling.platform import on_gpu

Carry = TypeVar("Carry")
Result = TypeVar("Result")


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, each: Any
) -> tuple[Carry, Any]:
    """``lax.scan``, for a few turns. A GPU unrolls them."""
    return lax.scan(step, start, each, unroll=True if on_gpu() else 1)


def repeat(
    step: Callable[[Array, Carry], Carry],
    start: Carry,
    unfinished: Callable[[Carry], Array],
    most: int,
) -> Carry:
    """``step(turn, carry)`` until it is finished, but at most so many times.

    A GPU makes every turn, so further turns must leave a finished result as it is.
    """
    if on_gpu():
        turns = jnp.arange(most, dtype=jnp.int32)
        return scan(lambda carry, turn: (step(turn, carry), None), start, turns)[0]
    return lax.while_loop(
        lambda now: (now[0] < most) & unfinished(now[1]),
        lambda now: (now[0] + 1, step(*now)),
        (jnp.int32(0), start),
    )[1]


def if_needed(needed: Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """``compute()``, which must equal ``otherwise`` unless it is needed. A CPU then skips it."""
    return compute() if on_gpu() else lax.cond(needed, compute, lambda: otherwise)


def only_if(wanted: Array, compute: Callable[[], Result], otherwise: Result) -> Result:
    """``lax.cond``. Under ``vmap`` it still skips the work, if no element of the batch wants it."""

    def chosen() -> Result:
        return jax.tree.map(partial(lax.select, wanted), compute(), otherwise)

    return lax.cond(_in_any(wanted), chosen, lambda: otherwise)


@custom_vmap
def _in_any(wanted: Array) -> Array:
    return wanted


@_in_any.def_vmap
def _in_any_of_batch(size: int, is_batched: list[bool], wanted: Array) -> tuple[Array, bool]:
    return _in_any(wanted.any()), False
