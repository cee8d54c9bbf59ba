"""A stack's regressions, with its state integrated out."""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.gaussian import RegressionBlock
from jaxfts.model.inputs.data import Data
from jaxfts.model.parameters.parameter import Parameter, Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics.kalman import Filtered
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision, log_integral
from jaxfts.numerics.products import product
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import walk
from jaxfts.random.noise import Noise

_WALK, _STEP = 3, 0.9  # random-walk steps of the priors' unconstrained scales, and their length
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
) -> tuple[dict[str, Array], Position, Float[Array, "cells S"]]:
    """The coefficients' changes, their priors' new scales, and the errors that they explain.

    The filter's first column is already perturbed, so only the prior's share of the noise is added.
    """
    errors, parts = filtered.errors, [each.current(state.position, problem) for each in blocks]
    old = jnp.hstack(parts)
    design = errors[:, 1 : 1 + old.shape[1]]
    weighted = design * filtered.precision[:, None]
    if len(old) == 1:
        table = product(weighted[..., 0].T, errors[..., 0])[None]
    else:
        table = (weighted[:, :, None] * errors[:, None]).sum(axis=0).transpose(2, 0, 1)
    gram, scales, ends = table[..., 1 : 1 + old.shape[1]], Position(), [state]
    if _scales(blocks):
        scales = _walk_scales(noise, state, blocks, gram, table[..., -1], old)
        ends.append(state.moved(scales))
    prior = jnp.stack([_priors(each, blocks) for each in ends])
    linear = table[None, ..., 0] - prior * old[None]
    linear += jnp.sqrt(prior) * noise.normal(old.shape)[None]
    solved = draw_from_precision(gram[None] + diagonal(prior), linear, jnp.zeros_like(linear))
    # Rounding can make the system singular. The scales moved with the coefficients integrated out,
    # so they cannot move without them. Both stay unless the system is solved at the old scales and
    # at the new, which is a rule that the reverse move obeys too.
    is_solved = jnp.isfinite(solved).all(axis=(0, 2))
    is_solved &= is_solved.all() if scales else True
    scales = {k: jnp.where(is_solved[0], x, state.position[k]) for k, x in scales.items()}
    change = jnp.where(is_solved[:, None], solved[-1], 0)
    parts = jnp.split(change, list(accumulate(each.shape[1] for each in parts[:-1])), axis=1)
    changes = {each.name: part for each, part in zip(blocks, parts, strict=True)}
    return changes, scales, (design * change.T[None]).sum(axis=1)


def _priors(state: State, blocks: Blocks) -> Float[Array, "S C"]:
    return jnp.hstack([each.precisions(state) for each in blocks])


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
    steps = _STEP / size**0.5 * noise.normal((_WALK, 1, size))
    return vector.named(
        walk(log_density, vector.start[None], steps, noise.uniform((_WALK, 1)))[0][0]
    )
