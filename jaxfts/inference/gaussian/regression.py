"""A stack's regressions, with its state integrated out."""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.inference.gaussian.tails import redraw_tails
from jaxfts.model.blocks.gaussian import RegressionBlock
from jaxfts.model.inputs.data import Data
from jaxfts.model.parameters.parameter import Parameter, Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics.kalman import Filtered
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision, log_integral
from jaxfts.numerics.products import product, summed_outer
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import walk
from jaxfts.random.noise import Noise

_WALK, _STEP = 1, 0.9  # random-walk steps of the priors' unconstrained scales, and their length
Blocks = Sequence[RegressionBlock]


def _scales(blocks: Blocks) -> list[Parameter]:
    return [each for block in blocks for each in block.hyperparameters()]


def regressors(
    blocks: Blocks, position: Position, data: Data, values: Float[Array, "S cells"]
) -> Float[Array, "cells C S"]:
    """The columns to filter. If any scales are to move, the data as they are come last."""
    columns = [each.columns(position, data) for each in blocks]
    columns += [values.T[:, None]] if _scales(blocks) else []
    return jnp.hstack([jnp.broadcast_to(x, (*x.shape[:2], len(values))) for x in columns])


def regress(
    noise: Noise, state: State, problem: Problem, blocks: Blocks, filtered: Filtered
) -> tuple[dict[str, Array], State, Float[Array, "cells S"]]:
    """The coefficients' changes, the state with their new prior, and the errors that they explain.

    The filter's first column is already perturbed, so only the prior's share of the noise is added.
    """
    errors, parts = filtered.errors, [each.current(state.position, problem) for each in blocks]
    old = jnp.hstack(parts)
    design = errors[:, 1 : 1 + old.shape[1]]
    weighted = design * filtered.precision[:, None]
    if len(old) == 1:
        table = product(weighted[..., 0].T, errors[..., 0])[None]
    else:
        table = summed_outer(weighted, errors).transpose(2, 0, 1)
    gram, moved = table[..., 1 : 1 + old.shape[1]], state
    if _scales(blocks):
        moved = moved.moved(_walk_scales(noise, state, blocks, gram, table[..., -1], old))
        at_zero = table[..., -1] + (gram * old[:, None]).sum(axis=2)
        moved = _redraw_weights(noise, moved, problem, blocks, gram, at_zero)
    prior = _priors(moved, blocks)
    linear = table[..., 0] - prior * old + jnp.sqrt(prior) * noise.normal(old.shape)
    solved = draw_from_precision(gram + diagonal(prior), linear, jnp.zeros_like(linear))
    # Rounding can make the system singular. The prior moved with the coefficients integrated out,
    # so it cannot move without them.
    is_solved = jnp.isfinite(solved).all(axis=1)
    is_solved &= is_solved.all() if _scales(blocks) else True
    state = jax.tree.map(lambda x, y: y if x is y else jnp.where(is_solved[0], x, y), moved, state)
    change = jnp.where(is_solved[:, None], solved, 0)
    parts = jnp.split(change, list(accumulate(each.shape[1] for each in parts[:-1])), axis=1)
    changes = {each.name: part for each, part in zip(blocks, parts, strict=True)}
    return changes, state, (design * change.T[None]).sum(axis=1)


def _priors(state: State, blocks: Blocks) -> Float[Array, "S C"]:
    return jnp.hstack([each.precisions(state) for each in blocks])


def _redraw_weights(
    noise: Noise, state: State, problem: Problem, blocks: Blocks, gram: Array, slope: Array
) -> State:
    """Of any t coefficients. These are shared, so there is one row."""
    table, first = jnp.hstack([gram[0], slope.T]), 0
    for each in blocks:
        if each.degrees:
            tails, precisions = state.tail_weights[each.name], _priors(state, blocks)[0]
            tails = redraw_tails(noise, table, precisions, first, tails, each.degrees)
            state = state.weighted({each.name: tails})
        first += each.current(state.position, problem).shape[1]
    return state


def _walk_scales(
    noise: Noise, state: State, blocks: Blocks, gram: Array, slope: Array, old: Array
) -> Position:
    """The coefficients would pin their scales, so they are integrated out too."""
    vector = Unconstrained(_scales(blocks), state.position)

    def log_density(free: Array) -> Array:
        prior = _priors(state.moved(vector.named(free[0])), blocks)
        integrals = jax.vmap(log_integral)(gram + diagonal(prior), slope - prior * old)
        density = (log(prior) - prior * old**2).sum() / 2 + integrals.sum()
        return (density + vector.log_prior(free[0]))[None]

    size = vector.start.size
    steps = _STEP / (size**2 * len(old)) ** 0.25 * noise.normal((_WALK, 1, size))
    return vector.named(
        walk(log_density, vector.start[None], steps, noise.uniform((_WALK, 1)))[0][0]
    )
