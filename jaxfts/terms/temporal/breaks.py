"""A break in the counts is a jump of a rough trend, a run of sparse effects, or both.

Each explanation bends the whole trend its own way, so they are compared with it integrated out.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfts.compiling.fusion import fused, stored
from jaxfts.inference.gaussian.stack import Stack
from jaxfts.model.blocks.cell_terms import Cells, linear_predictor
from jaxfts.model.blocks.process import Process
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics.kalman import run_filter
from jaxfts.numerics.products import summed_outer
from jaxfts.numerics.recursion import previous
from jaxfts.numerics.special import log, log1p
from jaxfts.random.noise import Noise
from jaxfts.terms.sparse.effect import SparseEffect

_RUN = 4  # cells from a break on, each of which may have an effect
_LEAST, _SPACING, _RUNGS = -12.0, 1.5, 10  # of the ladder of log ξ
_USUAL_CHANGE = 0.2  # from cell to cell, on θ's scale


@fused
def explain_break(
    noise: Noise,
    state: State,
    problem: Problem,
    cells: Expansion,
    sparse: SparseEffect,
    rough: Process,
) -> State:
    """At one cell of each row, draw the rough trend's ξ and which cells of a run have an effect.

    ``cells`` is an exactly Gaussian likelihood. The stack's values and θ must be drawn afresh.
    """
    stack, position, data = (
        Stack(problem, rough.is_shared, is_whole=False),
        state.position,
        problem.data,
    )
    old, tails = sparse.share(position, data), state.tail_weights[rough.name]

    def with_values(sizes: Cells, tails: Cells) -> State:
        moved = state.moved({sparse.name: sizes.reshape(position[sparse.name].shape)})
        return moved.weighted({rough.name: tails})

    slope = cells.slope(linear_predictor(position, problem))
    values, weight = stack.observations(position, cells.weight, slope)
    first = _choose(noise, _chances(values, weight) * data.active_cells[None])
    lag = jnp.arange(values.shape[1], dtype=jnp.int32)[None] - first[:, None]
    run = lag[None] == np.arange(_RUN, dtype=np.int32)[:, None, None]

    # In a stack without them, the run's effects and the jump are regressors.
    bare = with_values(jnp.where(run.any(axis=0), 0, old), jnp.where(run[0], jnp.inf, tails))
    (phi,), variance = rough.transition(position, data)
    decay = jnp.where(lag.T < 0, 0, jnp.exp(jnp.maximum(lag.T, 0) * log(phi[:, -1:].T)))
    columns = jnp.hstack(
        [run.transpose(2, 0, 1), *(x[:, None] for x in stored(lambda: (decay, values.T)))]
    )
    weight = stack.with_noise(bare.position, weight)
    errors, precision, _ = run_filter(stack.system(bare), weight.T, columns)
    gram = summed_outer(errors[:, :-1] * precision[:, None], errors)

    present, variance = (jnp.where(run[0], x, 0).sum(axis=1) for x in (log(tails), variance))
    ladder = _LEAST + (present - _LEAST)[None] % _SPACING
    ladder += _SPACING * jnp.arange(_RUNGS, dtype=ladder.dtype)[:, None]
    rate, is_on = position[sparse.rate], jnp.arange(2, dtype=ladder.dtype)[:, None]
    effect = is_on * sparse.scale**2, is_on * log(rate / (1 - rate))
    assert rough.degrees is not None
    jump = variance[None] * jnp.exp(-ladder), rough.degrees / 2 * (ladder - jnp.exp(ladder))
    densities = _log_marginals(gram, [*[effect] * _RUN, jump]).T
    drawn = _choose(noise, jnp.exp(densities - densities.max(axis=1, keepdims=True)))
    *bits, rung = jnp.unravel_index(drawn, (*[2] * _RUN, _RUNGS))

    on_ladder = (present >= _LEAST) & (present < _LEAST + _SPACING * _RUNGS)
    moves = run & (on_ladder & jnp.isfinite(densities).all(axis=1))[None, :, None]
    new = jnp.where(moves.any(axis=0), (run & (jnp.stack(bits) == 1)[..., None]).any(axis=0), old)
    tails = jnp.where(moves[0], jnp.exp(ladder[0] + _SPACING * rung)[:, None], tails)
    return with_values(new, tails)


def _chances(values: Cells, weight: Cells) -> Cells:
    """Half goes to a row's newest cells, on which its forecast turns, and half to all its cells.

    Each half goes by the squared change from the last report, over its usual size. A break often
    lies just after a gap. No chance is zero, so any cell may be chosen.
    """
    time = jnp.arange(values.shape[1], dtype=jnp.int32)[None]
    reported = lax.cummax(jnp.where(weight > 0, time, 0), axis=1)
    earlier, before = (jnp.take_along_axis(x, previous(reported, 1), 1) for x in (values, weight))
    precision = weight * before / (weight + before + weight * before * _USUAL_CHANGE**2 + 1e-9)
    squares = (values - earlier) ** 2 * precision + 1e-9
    newest = jnp.where((time <= reported[:, -1:]) & (time > reported[:, -1:] - _RUN), squares, 0)
    return squares / squares.sum(axis=1)[:, None] + newest / newest.sum(axis=1)[:, None]


def _choose(noise: Noise, weights: Float[Array, "S choices"]) -> Int[Array, " S"]:
    """An index for each row, with chances in proportion to its weights."""
    totals = jnp.cumsum(weights, axis=1)
    below = totals < noise.uniform((len(weights), 1)) * totals[:, -1:]
    return below.sum(axis=1, dtype=jnp.int32)


def _log_marginals(
    gram: Float[Array, "C C+1 S"], options: list[tuple[Array, Array]]
) -> Float[Array, "choices S"]:
    """Of a regression, for every choice of its coefficients' prior variances.

    ``gram`` is X'W[X y]. Each coefficient has its options: their variances, and their log priors.
    """
    gram, density = gram[None], jnp.zeros_like(gram[:1, 0, 0])
    for variance, prior in options:
        spread = variance[None] * gram[:, None, 0, 0]
        gain = variance[None] / (1 + spread)
        density = density[:, None] + prior[None] - log1p(spread) / 2
        density = (density + gain * gram[:, None, 0, -1] ** 2 / 2).reshape(-1, gram.shape[-1])
        taken = gain[:, :, None, None] * (gram[:, 1:, :1] * gram[:, :1, 1:])[:, None]
        gram = (gram[:, None, 1:, 1:] - taken).reshape(len(density), *taken.shape[2:])
    return density
