"""Moves in the non-centred parametrisation, for factors that the data barely see.

Such a factor's AR errors are little but prior noise. They pin its scale σ_η, and they forbid any
rotation that would mix it with a stronger factor. Here the errors stay as they are, in units of
σ_η, while the scales and the shapes change under them. With the centred Gibbs steps, this is
interweaving (Yu and Meng).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.gibbs.rotation import rotation_prior
from jaxfts.gibbs.seasons import Information
from jaxfts.model.components.innovations import Innovations
from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.laplace import Laplace, accept_shifted
from jaxfts.model.problem import Problem
from jaxfts.model.series import Series
from jaxfts.model.shrinkage import log_increments
from jaxfts.model.state import Arrays, Info, State
from jaxfts.model.symmetry import rotated
from jaxfts.model.terms import LinearTerm, curves, total_share
from jaxfts.numerics.fusion import fused
from jaxfts.numerics.loops import scan
from jaxfts.numerics.products import product, weighted_grams
from jaxfts.random.noise import Noise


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

    def move(old: _Point, draw: Arrays) -> tuple[_Point, Array]:
        givens, stretch, uniform = draw
        rotation = (old.rotation[:, :, None] * givens[None]).sum(1)
        log_scale = old.log_scale + stretch
        delta = change(rotation, log_scale).ravel()
        density = (delta * (linear - quadratic @ delta / 2)).sum() + log_prior(rotation).sum()
        density += log_increments(log_precisions - 2 * log_scale, position[innovations.shapes])
        taken = uniform < jnp.exp(density - old.density)
        new = zip((rotation, log_scale, density), old, strict=True)
        return _Point(*(jnp.where(taken, *pair) for pair in new)), taken

    # Forwards or backwards at random, for reversibility; the first move only finds the density.
    backwards, log_step = noise.uniform() < 0.5, state.tuning["weak_step"]
    first, second = identity[planes(factors, bool(problem.all(LearnedBasis))).T]
    size = jnp.exp(log_step) * noise.normal(log_step.shape)
    stretch, turn = size[:, None] * (first * second), _givens(size, first, second)
    draws = [
        jnp.concatenate([still[None], jnp.where(backwards, x[::-1], x)])
        for x, still in ((turn, identity), (stretch, 0 * identity[0]))
    ]
    start = _Point(jnp.asarray(identity), 0 * log_precisions, jnp.array(-jnp.inf, noise.dtype))
    (rotation, log_scale, _), taken = scan(move, start, (*draws, noise.uniform((len(size) + 1,))))

    factor = jnp.exp(log_scale)
    changes = rotated(position, problem, rotation) | innovations.rescaled(position, problem, factor)
    for series in problem.all(Series):
        changes[series.name] = position[series.name] @ (identity * factor[None])
    changes["beta"] = fixed @ rotation + errors * factor[None, None]
    shift = curves(errors @ change(rotation, log_scale), basis)
    state, _, acceptance = accept_shifted(noise, laplace, state, state.moved(changes), shift)
    taken = jnp.where(backwards, taken[:0:-1], taken[1:]).astype(noise.dtype)
    return state, {"weak": taken, "carried_weak": acceptance}


def _givens(size: Array, first: np.ndarray, second: np.ndarray) -> Float[Array, "moves K K"]:
    """A rotation by 2 atan(size / 2) in each plane, and the identity where the two are one."""
    turn = first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]
    size = size[:, None, None]
    identity = np.eye(first.shape[1], dtype=first.dtype)[None]
    return identity + (size * turn + size**2 / 2 * (turn @ turn)) / (1 + size**2 / 4)
