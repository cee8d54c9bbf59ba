"""β and all its terms at once, given θ."""

from collections.abc import Callable
from itertools import accumulate

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.compiling.fusion import fused_unless
from jaxfts.model.observation.noise_scale import season_scales
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics.cholesky import draw_by_cholesky
from jaxfts.numerics.kalman import run_filter, smooth
from jaxfts.numerics.linear_algebra import block_diagonal, draw_from_precision
from jaxfts.numerics.products import product
from jaxfts.numerics.special import rsqrt
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.predictors.drift import Drift
from jaxfts.terms.seasonal.shapes.basis import Basis, other_terms
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.mean import Mean
from jaxfts.terms.seasonal.weights.place_means import PlaceMeans
from jaxfts.terms.seasonal.weights.terms import CoefficientTerm, total_share

_Draw = Callable[[Array, Array, Array], Array]


def _is_large(noise: Noise, state: State, problem: Problem) -> bool:
    """A drift adds a column to the regression for each predictor in each season."""
    return bool(problem.all(Drift))


@fused_unless(_is_large)
def update_coefficients(noise: Noise, state: State, problem: Problem) -> State:
    """One joint Gaussian draw, for each factor, of everything that makes up β.

    The filter integrates the AR errors out, which leaves a regression for the other terms; so a
    trend and a persistent error never pin each other. The errors are then drawn by the simulation
    smoother. A season with no observed cell has its θ integrated out, to be drawn again.
    """
    position, data, own = state.position, problem.data, problem.one(Autoregression)
    response, weight = _project(noise, state, problem)
    transition = own.transition(position, data).weighted(state.tail_weights[own.name])

    # A place's own mean shares the intercept's column, so that the cost is linear in the places.
    others = [x for x in problem.all(CoefficientTerm) if not isinstance(x, Mean | PlaceMeans)]
    terms = [problem.one(Mean), *others]
    design = jnp.concatenate([term.design(data) for term in terms], axis=2).transpose(1, 2, 0)
    design = jnp.broadcast_to(design[..., None], (*design.shape, response.shape[-1]))
    # The first column is noise, which turns the smoother's mean into a draw (Durbin and Koopman).
    system, weight = transition.system(), weight.swapaxes(0, 1)
    inputs = jnp.sqrt(system.variance) * noise.normal(weight.shape)[:, None]
    jitter = noise.normal(weight.shape) * rsqrt(jnp.where(weight > 0, weight, 1))
    columns = jnp.hstack([jitter[:, None], design, response.swapaxes(0, 1)[:, None]])
    filtered = run_filter(system, weight, columns, inputs)
    errors = filtered.errors[:, 1:]
    gram = jnp.einsum("iapk,ibpk->pkab", errors * filtered.precision[:, None], errors)

    prior = block_diagonal([term.precision_matrix(state, problem) for term in terms])
    draw = draw_by_cholesky if _is_large(noise, state, problem) else draw_from_precision
    remainder, drawn = errors[:, -1] + filtered.errors[:, 0], {}
    if problem.all(PlaceMeans):
        places = problem.one(PlaceMeans)
        precision = places.precision(position)
        shared, drawn[places.name] = _draw_pooled(noise, draw, gram, prior, precision)
        remainder -= errors[:, 0] * drawn[places.name][None]
    else:
        shared = _draw_regression(noise, draw, gram[0], prior)
    ends = list(accumulate(len(term.values(position)) for term in terms[:-1]))
    for term, values in zip(terms, jnp.split(shared.T, ends), strict=True):
        drawn[term.name] = values.reshape(position[term.name].shape)

    remainder -= (errors[:, :-1] * shared.T[None, :, None]).sum(axis=1)
    drawn["beta"] = total_share(position | drawn, problem, CoefficientTerm)
    drawn["beta"] += smooth(system, filtered, remainder, inputs)[0][:, 0].swapaxes(0, 1)

    # With collinear predictors, rounding can make a factor's regression singular. That depends
    # only on what this step conditions on, so leaving the factor as it is remains exact.
    solved = jnp.isfinite(shared).all(axis=1)
    return state.moved(
        {k: jnp.where(jnp.broadcast_to(solved, x.shape), x, position[k]) for k, x in drawn.items()}
    )


def _project(
    noise: Noise, state: State, problem: Problem
) -> tuple[Float[Array, "P n K"], Float[Array, "P n K"]]:
    """β_i plus independent noise, from F'θ_i; and the precision of that noise."""
    position, data = state.position, problem.data
    rest = data.by_season(position["theta"] - other_terms(position, problem))
    projection = product(rest, position["basis"])
    seen = data.by_season(data.observed).max(axis=2, keepdims=True)
    weight = jnp.broadcast_to(seen / season_scales(position)[..., None] ** 2, projection.shape)
    return problem.one(Basis).separate(noise, position, projection, weight)


def _draw_regression(
    noise: Noise, draw: _Draw, gram: Float[Array, "K C+1 C+1"], prior: Float[Array, "K C C"]
) -> Float[Array, "K C"]:
    linear = gram[:, :-1, -1]
    return draw(gram[:, :-1, :-1] + prior, linear, noise.normal(linear.shape))


def _draw_pooled(
    noise: Noise,
    draw: _Draw,
    gram: Float[Array, "P K C+1 C+1"],
    prior: Array,
    place_precision: Array,
) -> tuple[Float[Array, "K C"], Float[Array, "P K"]]:
    """The shared terms with each place's own intercept integrated out, and then those."""
    own = gram[..., 0]
    precision = own[..., 0] + place_precision
    absorbed = own[..., :, None] * (own / precision[..., None])[..., None, :]
    shared = _draw_regression(noise, draw, (gram - absorbed).sum(axis=0), prior)
    linear = own[..., -1] - (own[..., :-1] * shared[None]).sum(axis=-1)
    return shared, linear / precision + noise.normal(linear.shape) / jnp.sqrt(precision)
