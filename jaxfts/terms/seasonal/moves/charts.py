"""NUTS's coordinates for β, for its terms, and for the shapes of the gamma processes."""

from itertools import accumulate

import jax.numpy as jnp
from jax import Array

from jaxfts.inference.nuts.charts import UNIT, Guide, gaussian
from jaxfts.model.charts import Chart
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics.linear_algebra import block_diagonal, diagonal
from jaxfts.numerics.recursion import previous
from jaxfts.terms.seasonal.moves.gamma_processes import Processes
from jaxfts.terms.seasonal.shapes.basis import Basis, curves, other_terms
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk
from jaxfts.terms.seasonal.weights.terms import CoefficientTerm, total_share


def gamma_shapes(position: Position, problem: Problem, guide: Guide) -> Chart:
    """Each process's a_1 and a_2, about the values that its scales make likely."""
    owners = problem.all(Shrunk)
    centre = Processes.of(position, problem).likely_log_shapes()[..., 0]

    def forward(free: Array) -> tuple[Position, Array]:
        logs = centre + UNIT * free
        return {x.shapes: own for x, own in zip(owners, jnp.exp(logs), strict=True)}, logs.sum()

    def inverse(target: Position) -> Array:
        return (Processes.of(target, problem).log_shapes[..., 0] - centre) / UNIT

    return Chart(forward, inverse)


def coefficient_terms(position: Position, problem: Problem, guide: Guide) -> Chart:
    """μ and the other terms of β, whitened by a regression with the AR errors integrated out.

    Those errors and the counts' noise are taken together for one AR(1) series.
    """
    data, terms, basis = problem.data, problem.all(CoefficientTerm), position["basis"]
    own = problem.one(Autoregression)
    smooth = data.by_season(guide.anchor - other_terms(position, problem))
    response = problem.one(Basis).project(smooth, position)
    information = data.by_season(guide.expand(position, problem).weight) @ basis**2
    phi = position[own.persistence][None, None]
    scale = (position[own.scale] / own.unexplained(position, lags=1) ** 0.5)[None, None]
    variance = scale**2 / (1 - phi**2)
    weight = information / (1 + information * variance)
    phi = phi * variance * weight * previous(data.active)[None, :, None]

    design = jnp.concatenate([term.design(data) for term in terms], axis=2)[:, :, None]
    design = design - phi[..., None] * previous(design, axis=1)
    weighted = design * (weight / (1 - phi**2))[..., None]
    linear = jnp.einsum("pikc,pik->kc", weighted, response - phi * previous(response, axis=1))
    state = State(position, {}, jnp.int32(0))
    prior = block_diagonal([term.precision_matrix(state, problem) for term in terms])
    colour, whiten = gaussian(jnp.einsum("pikc,pikd->kcd", weighted, design) + prior, linear)
    ends = list(accumulate(len(term.values(position)) for term in terms[:-1]))

    def forward(free: Array) -> tuple[Position, Array]:
        values, log_jacobian = colour(free)
        pairs = zip(terms, jnp.split(values.T, ends), strict=True)
        return {x.name: own.reshape(position[x.name].shape) for x, own in pairs}, log_jacobian

    return Chart(forward, lambda target: whiten(jnp.vstack([x.values(target) for x in terms]).T))


def coefficients(position: Position, problem: Problem, guide: Guide) -> Chart:
    """β, whitened season by season, so that it follows the basis when that turns."""
    basis, cells, own = (
        position["basis"],
        guide.expand(position, problem),
        problem.one(Autoregression),
    )
    mean = total_share(position, problem, CoefficientTerm)
    slope = cells.slope(other_terms(position, problem) + curves(mean, basis))
    prior = diagonal(own.unexplained(position) / position[own.scale] ** 2)
    precision = cells.information(basis) + prior[None, None]
    colour, whiten = gaussian(precision, problem.data.by_season(slope) @ basis)

    def forward(free: Array) -> tuple[Position, Array]:
        errors, log_jacobian = colour(free)
        return {"beta": mean + errors}, log_jacobian

    return Chart(forward, lambda target: whiten(target["beta"] - mean))
