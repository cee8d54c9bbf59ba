"""The order of the factors. Only the shrinkage prior prefers one, and it prefers several.

Orders are separate modes of the posterior, which no small step joins, so this move jumps.
"""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.gibbs.rotation import transform
from jaxfts.gibbs.shrinkage import log_shape_density, log_shrinkage_prior, shape_evidence
from jaxfts.gibbs.state import Data, Info, State
from jaxfts.random.fusing import one_kernel
from jaxfts.random.noise import Noise


def orders(factors: int) -> np.ndarray:
    """Every order that moves one factor to another place, forwards and backwards."""
    found = set()
    for origin, place in permutations(range(factors), 2):
        order = list(range(factors))
        order.insert(place, order.pop(origin))
        found |= {tuple(order), tuple(order[::-1])}
    return np.array(sorted(found | {tuple(range(factors))}))


@one_kernel
def reorder_factors(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Draw one of a set of orders, in proportion to its density. Each factor keeps what is its own.

    The present order plays a random member of the set, which makes this a Gibbs step. The shapes
    a_1 and a_2 shift to suit each order, or else they would hold the chain to the present one.
    """
    factors = len(state.mean)
    if factors == 1 or not data.learns_basis:
        return state, {}
    table = orders(factors)
    present = (noise.uniform() * len(table)).astype(jnp.int32)
    candidates = jnp.asarray(np.argsort(table, axis=1))[present][table]
    # σ_μ rests on one value each, so half the time it stays in place and judges the means.
    is_mean = np.arange(len(state.log_precisions)) == len(state.persistence)
    stays = (is_mean & (noise.uniform() < 0.5))[:, None]

    def evaluate(order: Array) -> tuple[Array, Array, Array]:
        log_precisions = jnp.where(stays, state.log_precisions, state.log_precisions[:, order])
        shift = _likely_log_shapes(log_precisions, data)
        log_shapes = jnp.log(state.shrinkage_shapes) + shift - base
        # Less their terms in the shapes, the log δ have the density that shapes of zero give.
        density = log_shrinkage_prior(log_precisions, jnp.zeros_like(log_shapes)).sum()
        density += log_shape_density(log_shapes, log_precisions, data).sum()
        squares = jnp.exp(log_precisions[len(state.persistence)]) * state.mean[order] ** 2
        return density - squares.sum() / 2, log_precisions, log_shapes

    base = _likely_log_shapes(state.log_precisions, data)
    density, log_precisions, log_shapes = jax.vmap(evaluate)(candidates)
    chosen = jnp.argmax(density - jnp.log(-jnp.log(noise.uniform(density.shape))))
    matrix = (np.arange(factors)[:, None] == candidates[chosen][None]).astype(noise.dtype)
    horseshoe = state.horseshoe
    return transform(state, matrix).replace(
        persistence=state.persistence @ matrix,
        tail_weights=state.tail_weights @ matrix,
        log_precisions=log_precisions[chosen],
        shrinkage_shapes=jnp.exp(log_shapes[chosen]),
        horseshoe=horseshoe._replace(
            local=horseshoe.local @ matrix, local_rate=horseshoe.local_rate @ matrix
        ),
    ), {"order": (chosen != present).astype(noise.dtype)}


def _likely_log_shapes(log_precisions: Array, data: Data) -> Float[Array, "M 2"]:
    """Roughly the mode of log a given the δ, up to a constant. Any function would be valid."""
    total, count = shape_evidence(log_precisions)
    return -jnp.log(data.priors["shrinkage_rate"] + count * jnp.log1p(jnp.exp(-total / count)))
