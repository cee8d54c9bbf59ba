"""Moves that change the factors and leave every curve as it is, so that only the prior judges.

Without them a chain keeps the rotation and the order of factors that it started with.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.gibbs.dynamics import autoregression
from jaxfts.gibbs.shrinkage import log_shrinkage_prior
from jaxfts.gibbs.state import Data, Info, State, probability
from jaxfts.random.noise import Noise
from jaxfts.random.special import cos_sin, log, log1p


def pairings(factors: int) -> np.ndarray:
    """A round-robin: each factor's partner in each round, and itself where it sits one out."""
    circle = factors - 1 + factors % 2
    rounds = np.arange(circle)[:, None]
    partner = (2 * rounds - np.arange(circle)[None]) % circle
    if factors % 2 == 0:
        partner = np.column_stack([partner, rounds])
        partner[np.arange(circle), np.arange(circle)] = circle
    return partner


def rotate_factors(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Givens rotations of every pair (f_j, f_k) with their coefficients.

    λ and ξ are integrated out, so ξ must be drawn again before anything reads it.
    """
    factors = len(state.mean)
    if factors == 1 or not data.learns_basis:
        return state, {}
    process = autoregression(state, data)
    scale = data.active[None, :, None] * process.precision / state.tail_degrees
    levels = [state.mean[None], state.effects]
    precisions = [state.mean_precision[None], state.horseshoe.local]
    if data.places > 1:
        levels.append(state.place_means)
        precisions.append(jnp.broadcast_to(state.place_precision, state.place_means.shape))
    level, level_precision = jnp.concatenate(levels), jnp.concatenate(precisions)
    roughness = state.frame.T @ (data.penalty[:, None] * state.frame)

    def log_prior(rotation: Float[Array, "K K"]) -> Float[Array, " K"]:
        tails = log1p(scale * process.innovations(state.errors @ rotation) ** 2).sum(axis=(0, 1))
        squares = (level_precision * (level @ rotation) ** 2).sum(axis=0)
        smooth = data.smoothing_shape * log((rotation * (roughness @ rotation)).sum(axis=0))
        return -((state.tail_degrees + 1) * tails + squares) / 2 - smooth

    def turn(carry: tuple[Array, Array], draw: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        rotation, density = carry
        partner, givens, uniform = draw
        proposal = rotation @ givens
        gain = log_prior(proposal) - density
        acceptance = probability(gain + gain[partner])
        taken = uniform < acceptance
        rotation = jnp.where(taken[None], proposal, rotation)
        return (rotation, density + jnp.where(taken, gain, 0)), acceptance

    partner = pairings(factors)
    leader = np.arange(len(partner))[:, None], np.minimum(partner, np.arange(factors))
    size = noise.normal(partner.shape) * jnp.exp(state.tuning.rotation_step)
    sign = np.sign(partner - np.arange(factors)).astype(size.dtype)
    cos, sin = cos_sin(sign * jnp.clip(size[leader], -np.pi / 2, np.pi / 2))
    identity = np.eye(factors, dtype=size.dtype)
    givens = cos[..., None] * identity[None] + sin[..., None] * identity[partner]
    draws = jnp.asarray(partner), givens, noise.uniform(partner.shape)[leader]
    start = jnp.asarray(identity)
    (rotation, _), acceptance = lax.scan(turn, (start, log_prior(start)), draws)
    return _transform(state, rotation), {"rotation": acceptance}


def swap_factors(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Exchange two neighbouring factors with all that is theirs. Only the MGP prefers an order."""
    factors = len(state.mean)
    if factors == 1 or not data.learns_basis:
        return state, {}
    index = jnp.arange(factors)
    first = jnp.minimum((noise.uniform() * (factors - 1)).astype(index.dtype), factors - 2)
    order = jnp.where(index == first, first + 1, jnp.where(index == first + 1, first, index))
    # σ_μ rests on one value, so it stays where it is, and the mean is judged by it.
    stays = (jnp.arange(len(state.log_precisions)) == len(state.persistence))[:, None]
    log_precisions = jnp.where(stays, state.log_precisions, state.log_precisions[:, order])
    before, after = (
        log_shrinkage_prior(each, state.shrinkage_shapes).sum()
        for each in (state.log_precisions, log_precisions)
    )
    squares = state.mean_precision @ (state.mean[order] ** 2 - state.mean**2)
    acceptance = probability(after - before - squares / 2)
    taken = noise.uniform() < acceptance
    swap = (index[:, None] == jnp.where(taken, order, index)[None]).astype(state.mean.dtype)
    horseshoe = state.horseshoe
    return _transform(state, swap).replace(
        persistence=state.persistence @ swap,
        tail_weights=state.tail_weights @ swap,
        log_precisions=jnp.where(taken, log_precisions, state.log_precisions),
        horseshoe=horseshoe._replace(
            local=horseshoe.local @ swap, local_rate=horseshoe.local_rate @ swap
        ),
    ), {"swap": acceptance}


def _transform(state: State, matrix: Float[Array, "K K"]) -> State:
    return state.replace(
        frame=state.frame @ matrix,
        mean=state.mean @ matrix,
        effects=state.effects @ matrix,
        place_means=state.place_means @ matrix,
        errors=state.errors @ matrix,
    )
