"""The order of the factors. Only the shrinkage prior prefers one, and it prefers several.

Orders are separate modes of the posterior, which no small step joins, so this move jumps.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.recursion import previous
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.moves.gamma_processes import Processes
from jaxfts.terms.seasonal.moves.symmetry import insertion_orders, reordered
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.mean import Mean
from jaxfts.terms.seasonal.weights.place_means import PlaceMeans
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk


@fused
def reorder_factors(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Draw one of a set of orders, in proportion to its density. Each factor keeps what is its own.

    The present order plays a random member of the set, which makes this a Gibbs step. The shapes
    a_1 and a_2 shift to suit each order, or else they would hold the chain to the present one.
    ξ is integrated out.
    """
    position, mean, owners = state.position, problem.one(Mean), problem.all(Shrunk)
    factors = problem.sizes()["factor"]
    if factors == 1 or not problem.all(LearnedBasis):
        return state, {}
    table = insertion_orders(factors)
    present = (noise.uniform() * len(table)).astype(jnp.int32)
    candidates = jnp.asarray(np.argsort(table, axis=1))[present][table]
    # The scales of μ and of the place means rest on little but their prior, which puts them in
    # order. So half the time each stays in place: σ_μ judges μ, and the place means are rescaled.
    stays, places = noise.uniform((len(owners),)) < 0.5, problem.all(PlaceMeans)
    stays &= np.array([isinstance(each, Mean | PlaceMeans) for each in owners])
    row = {each.scales: index for index, each in enumerate(owners)}

    # The candidates lie along the last axis, where they vectorise.
    own = Processes.of(position, problem)
    permuted = own.log_precisions[:, candidates.T, 0]
    log_precisions = jnp.where(stays[:, None, None], own.log_precisions, permuted)
    offered = own._replace(log_precisions=log_precisions)
    log_shapes = own.log_shapes + offered.likely_log_shapes() - own.likely_log_shapes()
    delta = jnp.exp(log_precisions - previous(log_precisions, axis=1))
    squares = jnp.exp(log_precisions[row[mean.scales]]) * position[mean.name][candidates.T] ** 2
    density = offered.log_shape_density(log_shapes).sum(axis=(0, 1))
    density -= delta.sum(axis=(0, 1)) + squares.sum(axis=0) / 2
    for term in places:
        scales = position[term.scales]
        by_slot = term.log_prior_of_errors(position, problem, scales[:, None] / scales[None])
        density += stays[row[term.scales]] * by_slot[np.arange(factors), candidates].sum(axis=1)
    chosen = _draw_index(noise, density)

    changes = reordered(position, problem, candidates[chosen])
    moved = {name: changes[name] for name in row}
    for name, index in row.items():
        changes[name] = jnp.where(stays[index], position[name], changes[name])
    for term in places:
        changes[term.name] *= (changes[term.scales] / moved[term.scales])[None]
    for each, shapes in zip(owners, jnp.exp(log_shapes[..., chosen]), strict=True):
        changes[each.shapes] = shapes
    info = {"order": (chosen != present).astype(noise.dtype)}
    return state.moved(changes).replace(tail_weights={}), info


def _draw_index(noise: Noise, log_weights: Float[Array, " orders"]) -> Array:
    """In proportion to the weights: the largest of their logs, each plus a Gumbel variate."""
    return jnp.argmax(log_weights - jnp.log(-jnp.log(noise.uniform(log_weights.shape))))
