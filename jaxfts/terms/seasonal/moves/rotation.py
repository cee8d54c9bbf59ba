"""Rotations change the factors and leave every curve as it is, so that only the prior judges.

Without them a chain keeps the rotation that it started with.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, Info, State
from jaxfts.numerics.loops import scan
from jaxfts.numerics.products import small_product
from jaxfts.numerics.special import cos_sin, log, log1p
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.moves.symmetry import rotated
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.series import Series
from jaxfts.terms.seasonal.weights.terms import LinearTerm


def pairings(factors: int) -> np.ndarray:
    """A round-robin: each factor's partner in each round, and itself where it sits one out."""
    circle = factors - 1 + factors % 2
    rounds = np.arange(circle)[:, None]
    partner = (2 * rounds - np.arange(circle)[None]) % circle
    if factors % 2 == 0:
        partner = np.column_stack([partner, rounds])
        partner[np.arange(circle), np.arange(circle)] = circle
    return partner


@fused
def rotate_factors(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Givens rotations of every pair (f_j, f_k) with their coefficients.

    λ and ξ are integrated out.
    """
    position, data, factors = state.position, problem.data, problem.sizes()["factor"]
    if factors == 1 or not problem.all(LearnedBasis):
        return state, {}
    nu, other_terms = position["nu"], rotation_prior(position, problem)
    series = [
        (x.transition(position, data), x.errors(position, problem)) for x in problem.all(Series)
    ]
    scales = [data.active[None, :, None] * transition.precision / nu for transition, _ in series]

    def log_prior(rotation: Float[Array, "K K"]) -> Float[Array, " K"]:
        tails = sum(
            log1p(scale * transition.innovations(small_product(errors, rotation)) ** 2).sum((0, 1))
            for scale, (transition, errors) in zip(scales, series, strict=True)
        )
        return other_terms(rotation) - (nu + 1) * tails / 2

    def turn(carry: Arrays, draw: Arrays) -> tuple[Arrays, Array]:
        rotation, density = carry
        partner, givens, uniform = draw
        proposal = small_product(rotation, givens)
        gain = log_prior(proposal) - density
        acceptance = probability(gain + gain[partner])
        taken = uniform < acceptance
        rotation = jnp.where(taken[None], proposal, rotation)
        return (rotation, density + jnp.where(taken, gain, 0)), acceptance

    partner = pairings(factors)
    leader = np.arange(len(partner))[:, None], np.minimum(partner, np.arange(factors))
    size = noise.normal(partner.shape) * jnp.exp(state.tuning["rotation_step"])
    sign = np.sign(partner - np.arange(factors)).astype(size.dtype)
    cos, sin = cos_sin(sign * jnp.clip(size[leader], -np.pi / 2, np.pi / 2))
    identity = np.eye(factors, dtype=size.dtype)
    givens = cos[..., None] * identity[None] + sin[..., None] * identity[partner]
    draws: Arrays = jnp.asarray(partner), givens, noise.uniform(partner.shape)[leader]
    unturned = jnp.asarray(identity)
    start: Arrays = unturned, log_prior(unturned)
    (rotation, _), acceptance = scan(turn, start, draws)
    state = state.moved(rotated(position, problem, rotation)).replace(tail_weights={})
    return state, {"rotation": acceptance}


def rotation_prior(position: Position, problem: Problem) -> Callable[[Array], Array]:
    """Each factor's log prior after a rotation, but for its autoregressions."""
    terms = problem.all(LinearTerm)
    values = jnp.concatenate([term.values(position) for term in terms])
    precision = jnp.concatenate([term.precision(position) for term in terms])
    outer = values[:, :, None, None] * values[:, None, :, None]
    forms = (outer * precision[:, None, None]).sum(axis=0)[None]
    learned = problem.all(LearnedBasis)
    for basis in learned:
        frame = basis.frame(position)
        roughness = (basis.penalty[:, None, None] * frame[:, :, None] * frame[:, None]).sum(axis=0)
        forms = jnp.concatenate([forms, jnp.broadcast_to(roughness[..., None], forms.shape)])

    def log_prior(rotation: Float[Array, "K K"]) -> Float[Array, " K"]:
        turned = (forms * (rotation[:, None] * rotation[None])[None]).sum(axis=(1, 2))
        return -turned[0] / 2 - (learned[0].smoothing_shape * log(turned[1]) if learned else 0)

    return log_prior
