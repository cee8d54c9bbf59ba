"""Moves in the non-centred parametrisation, for factors that the data barely see.

Such a factor's AR errors are little but prior noise. They pin its scale σ_η, and they forbid any
rotation that would mix it with a stronger factor. Here the errors stay as they are, in units of
σ_η, while the scales and the shapes change under them. With the centred Gibbs steps, this is
interweaving (Yu and Meng).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.compiling.platform import on_gpu
from jaxfts.model.observation.laplace import Laplace, accept_shifted
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, Info, State
from jaxfts.numerics.products import product, small_product, weighted_grams
from jaxfts.random.metropolis import outcome, outcomes
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.moves.rotation import rotation_prior
from jaxfts.terms.seasonal.moves.seasons import Information
from jaxfts.terms.seasonal.moves.symmetry import rotated
from jaxfts.terms.seasonal.shapes.basis import curves
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.innovations import Innovations
from jaxfts.terms.seasonal.weights.series import Series
from jaxfts.terms.seasonal.weights.shrinkage import log_increments
from jaxfts.terms.seasonal.weights.terms import LinearTerm, total_share

_AT_ONCE = 5  # the moves that a GPU makes in one round, by trying all 32 of their outcomes
_LogDensity = Callable[[Array, Array], Array]  # of a rotation and the log scales


class _Point(NamedTuple):
    rotation: Float[Array, "K K"]
    log_scale: Float[Array, " K"]
    density: Array


def planes(factors: int, rotates: bool) -> np.ndarray:
    """One move to a row: (k, k) rescales factor k, and (j, k) turns two near neighbours."""
    reach = 3 if rotates else 1
    return np.array([(j, k) for j in range(factors) for k in range(j, min(j + reach, factors))])


@fused
def move_noncentred(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, information: Information
) -> tuple[State, Info]:
    """A run of small moves under the Laplace approximation, accepted or refused as one."""
    position, innovations = state.position, problem.one(Innovations)
    basis, factors = position["basis"], problem.sizes()["factor"]
    fixed = total_share(position, problem, LinearTerm)
    errors = position["beta"] - fixed
    rows = errors.reshape(-1, factors)
    # The errors become errors @ M in the old basis, and the approximation is quadratic in M.
    linear = product(rows.T, laplace.gradient(basis).reshape(rows.shape)).ravel()
    quadratic = weighted_grams(information.reshape(len(rows), -1).T, rows).reshape((factors,) * 4)
    quadratic = quadratic.transpose(2, 0, 3, 1).reshape(factors**2, factors**2)
    identity = np.eye(factors, dtype=noise.dtype)
    log_prior = rotation_prior(position, problem)
    log_precisions = innovations.log_precisions(position)

    def change(rotation: Array, log_scale: Array) -> Array:
        return jnp.exp(log_scale)[:, None] * rotation.T - identity

    def log_density(rotation: Array, log_scale: Array) -> Array:
        delta = change(rotation, log_scale).ravel()
        density = (delta * (linear - quadratic @ delta / 2)).sum() + log_prior(rotation).sum()
        shapes = position[innovations.shapes]
        return density + log_increments(log_precisions - 2 * log_scale, shapes)

    # Forwards or backwards at random, for reversibility.
    backwards, log_step = noise.uniform() < 0.5, state.tuning["weak_step"]
    first, second = identity[planes(factors, bool(problem.all(LearnedBasis))).T]
    size = jnp.exp(log_step) * noise.normal(log_step.shape)
    stretch, turn = size[:, None] * (first * second), _givens(size, first, second)
    turn, stretch = (jnp.where(backwards, x[::-1], x) for x in (turn, stretch))
    rotation, log_scale, taken = _walk(log_density, turn, stretch, noise.uniform((len(size) + 1,)))

    factor = jnp.exp(log_scale)
    changes = rotated(position, problem, rotation) | innovations.rescaled(position, problem, factor)
    for series in problem.all(Series):
        changes[series.name] = small_product(position[series.name], identity * factor[None])
    changes["beta"] = small_product(fixed, rotation) + errors * factor[None, None]
    shift = curves(small_product(errors, change(rotation, log_scale)), basis)
    state, _, acceptance = accept_shifted(noise, laplace, state, state.moved(changes), shift)
    taken = jnp.where(backwards, taken[::-1], taken).astype(noise.dtype)
    return state, {"weak": taken, "carried_weak": acceptance}


def _walk(log_density: _LogDensity, turn: Array, stretch: Array, uniform: Array) -> Arrays:
    """The rotation and log scales after all the moves, and which were taken.

    A first move that goes nowhere finds the density, with the first of the uniform variates.
    """
    if on_gpu():
        return _walk_side_by_side(log_density, turn, stretch, uniform[1:])

    def move(old: _Point, draw: Arrays) -> tuple[_Point, Array]:
        givens, stretch, uniform = draw
        moved = (old.rotation[:, :, None] * givens[None]).sum(1), old.log_scale + stretch
        density = log_density(*moved)
        taken = uniform < jnp.exp(density - old.density)
        new = zip((*moved, density), old, strict=True)
        return _Point(*(jnp.where(taken, *pair) for pair in new)), taken

    identity = np.eye(turn.shape[1], dtype=turn.dtype)
    still = jnp.asarray(identity), jnp.asarray(0 * identity[0])
    draws = (jnp.concatenate([x[None], y]) for x, y in zip(still, (turn, stretch), strict=True))
    start = _Point(*still, jnp.array(-jnp.inf, turn.dtype))
    (rotation, log_scale, _), taken = lax.scan(move, start, (*draws, uniform))
    return rotation, log_scale, taken[1:]


def _walk_side_by_side(
    log_density: _LogDensity, turn: Array, stretch: Array, uniform: Array
) -> Arrays:
    """The same walk, several moves to a round. Moves that go nowhere fill the last round."""
    moves, factors = stretch.shape
    identity, spare = np.eye(factors, dtype=turn.dtype), -moves % _AT_ONCE
    turn = jnp.concatenate([turn, np.broadcast_to(identity, (spare, factors, factors))])
    stretch, uniform = jnp.pad(stretch, ((0, spare), (0, 0))), jnp.pad(uniform, (0, spare))
    turn, stretch, uniform = (
        x.reshape(-1, _AT_ONCE, *x.shape[1:]) for x in (turn, stretch, uniform)
    )

    # What each outcome of each round does, (round, outcome, ...).
    turns = jnp.broadcast_to(identity, (len(turn), 1, factors, factors))
    stretches = jnp.zeros((len(turn), 1, factors), turn.dtype)
    for i in range(_AT_ONCE):
        turns = jnp.hstack([turns, jax.vmap(small_product)(turns, turn[:, i])])
        stretches = jnp.hstack([stretches, stretches + stretch[:, i, None]])

    def play(point: Arrays, draw: Arrays) -> tuple[Arrays, Array]:
        (rotation, log_scale), (turns, stretches, uniform) = point, draw
        ends = jax.vmap(small_product, (None, 0))(rotation, turns), log_scale[None] + stretches
        number = outcome(jax.vmap(log_density)(*ends), uniform)
        return tuple(x[number] for x in ends), number

    start: Arrays = jnp.asarray(identity), jnp.asarray(0 * identity[0])
    end, numbers = lax.scan(play, start, (turns, stretches, uniform), unroll=True)
    return *end, jnp.asarray(outcomes(_AT_ONCE).T)[numbers].ravel()[:moves]


def _givens(size: Array, first: np.ndarray, second: np.ndarray) -> Float[Array, "moves K K"]:
    """A rotation by 2 atan(size / 2) in each plane, and the identity where the two are one."""
    turn = first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]
    size = size[:, None, None]
    identity = np.eye(first.shape[1], dtype=first.dtype)[None]
    return identity + (size * turn + size**2 / 2 * (turn @ turn)) / (1 + size**2 / 4)
