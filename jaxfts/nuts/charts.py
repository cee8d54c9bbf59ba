"""Changes of variables, each from a block of unconstrained coordinates to some parameters.

The Gaussian approximations in them only choose coordinates in which the posterior is nearly round:
centred where the counts are informative, and non-centred where not. A chart may read the parameters
of the charts before it. docs/method.md bounds the one error, which is in the frame's.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxfts.gibbs.shrinkage import Processes
from jaxfts.model.components.autoregression import Autoregression
from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.components.noise_volatility import NoiseVolatility
from jaxfts.model.families.negative_binomial import NegativeBinomial
from jaxfts.model.laplace import Expansion
from jaxfts.model.noise_scale import NOISE_VOLATILITY, cell_scales
from jaxfts.model.observation import ObservationModel
from jaxfts.model.parameters import Parameter, Position
from jaxfts.model.problem import Problem
from jaxfts.model.shrinkage import Shrunk
from jaxfts.model.state import State
from jaxfts.model.terms import (
    Basis,
    CoefficientTerm,
    curves,
    linear_predictor,
    offset,
    total_share,
)
from jaxfts.numerics.cholesky import inverse_root
from jaxfts.numerics.kalman import previous
from jaxfts.numerics.linear_algebra import block_diagonal, diagonal
from jaxfts.numerics.record import Record

# A unit of a coordinate, on the unconstrained scale. NumPyro starts chains within two of zero.
_UNIT, _TOTAL_UNIT = 0.5, 0.2
_MOST_BATCHED_WORK = 50_000  # matrices × d³; see numerics/cholesky.py for what a larger batch risks
_LEAST_TIGHTNESS = 8  # for each spline; it keeps the frame's matrix far from singular ones


class Guide(Record):
    """Rough estimates that fix the coordinates. Any values give the same posterior."""

    centre: Position
    anchor: Float[Array, "P cells"]
    information: Float[Array, " K"]  # the data's precision for a spline coefficient of each factor

    @classmethod
    def about(cls, centre: Position, problem: Problem) -> "Guide":
        anchor = (centre["theta"] + linear_predictor(centre, problem)) / 2
        weight = problem.one(ObservationModel).expand(centre, problem.data, anchor).weight
        by_season = problem.data.by_season(weight).mean(axis=2, keepdims=True)
        return cls(centre, anchor, (by_season * centre["beta"] ** 2).sum(axis=(0, 1)) + 1)

    def expand(self, position: Position, problem: Problem) -> Expansion:
        return problem.one(ObservationModel).expand(position, problem.data, self.anchor)


class Chart(NamedTuple):
    """Attributes:
    forward: from coordinates to parameters, with what to add to the log density: the log Jacobian,
        and the density of any coordinates that the parameters leave free.
    inverse: coordinates that give these parameters.
    """

    forward: Callable[[Array], tuple[Position, Array]]
    inverse: Callable[[Position], Array]


def elementwise(parameter: Parameter, position: Position, problem: Problem, guide: Guide) -> Chart:
    name, support = parameter.name, parameter.support
    centre = support.unconstrain(guide.centre[name])

    def forward(free: Array) -> tuple[Position, Array]:
        value, log_jacobian = support.constrain(centre + _UNIT * free)
        return {name: value}, log_jacobian.sum()

    return Chart(forward, lambda target: (support.unconstrain(target[name]) - centre) / _UNIT)


def gamma_shapes(position: Position, problem: Problem, guide: Guide) -> Chart:
    """Each process's a_1 and a_2, about the values that its scales make likely."""
    owners = problem.all(Shrunk)
    centre = Processes.of(position, problem).likely_log_shapes()[..., 0]

    def forward(free: Array) -> tuple[Position, Array]:
        logs = centre + _UNIT * free
        return {x.shapes: own for x, own in zip(owners, jnp.exp(logs), strict=True)}, logs.sum()

    def inverse(target: Position) -> Array:
        return (Processes.of(target, problem).log_shapes[..., 0] - centre) / _UNIT

    return Chart(forward, inverse)


def ridge(position: Position, problem: Problem, guide: Guide) -> Chart:
    """(r, σ_ε) by the log of 1/r + σ_ε², which the data fix, and the logit of its split."""
    floor = 1 / problem.one(NegativeBinomial).maximum

    def polar(values: Position) -> tuple[Array, Array]:
        excess, variance = 1 / values["r"] - floor, values["sigma_eps"] ** 2
        return jnp.log(excess + variance), jnp.log(excess / variance)

    centre = polar(guide.centre)[0]

    def forward(free: Array) -> tuple[Position, Array]:
        total = jnp.exp(centre + _TOTAL_UNIT * free[0])
        excess, scale = total * jax.nn.sigmoid(free[1]), jnp.sqrt(total * jax.nn.sigmoid(-free[1]))
        r = 1 / (excess + floor)
        return {"r": r, "sigma_eps": scale}, jnp.log(r**2 * excess * scale).sum()

    def inverse(target: Position) -> Array:
        log_total, logit = polar(target)
        return jnp.stack([(log_total - centre) / _TOTAL_UNIT, logit])

    return Chart(forward, inverse)


def noise_volatility(position: Position, problem: Problem, guide: Guide) -> Chart:
    """h, whitened by its prior and by what each season's counts say of their noise's scale."""
    data = problem.data
    share = 1 - guide.expand(position, problem).follow  # of a cell's variance that is ε's
    information = 2 * data.by_season(share**2).sum(axis=2)
    prior = problem.one(NoiseVolatility).transition(position, data).precision_matrix()[0]
    colour, whiten = gaussian(prior + diagonal(information), jnp.zeros_like(information))

    def forward(free: Array) -> tuple[Position, Array]:
        values, log_jacobian = colour(free)
        return {NOISE_VOLATILITY: values}, log_jacobian

    return Chart(forward, lambda target: whiten(target[NOISE_VOLATILITY]))


def frame(position: Position, problem: Problem, guide: Guide) -> Chart:
    """Ψ as the polar factor of a matrix X, whose entries are scaled by the smoothing parameters.

    Those, λ, are auxiliary and have their gamma conditional. Smooth or well-known columns weigh
    most in the factorisation: Gram-Schmidt would mix rough columns into a nearly straight one,
    which makes a funnel.
    """
    basis, information = problem.one(LearnedBasis), guide.information[None]
    shape, rough = basis.smoothing_shape, basis.frame(guide.centre)
    tightness = jnp.maximum(information, _LEAST_TIGHTNESS * len(rough))

    def roughness(frame: Array) -> Array:
        return basis.penalty @ frame**2

    def scales(free: Array) -> tuple[Array, Array]:
        smoothing = 2 * shape / roughness(rough) * jnp.exp(free / jnp.sqrt(shape))
        return smoothing, information + smoothing[None] * basis.penalty[:, None]

    def forward(free: Array) -> tuple[Position, Array]:
        smoothing, precision = scales(free[0])
        matrix = rough * information / precision + free[1:] / jnp.sqrt(precision)
        stiffness = tightness + 2 * shape * smoothing[None] / smoothing[:, None]
        frame, weight = _polar_factor(matrix, jnp.sqrt(smoothing * guide.information), stiffness)
        standard = smoothing * roughness(frame) / 2
        weight += (shape * jnp.log(standard) - standard).sum() - jnp.log(precision).sum() / 2
        return {"basis": basis.splines @ frame}, weight

    def inverse(target: Position) -> Array:
        frame = basis.frame(target)
        first = jnp.log(roughness(rough) / roughness(frame)) * jnp.sqrt(shape)
        precision = scales(first)[1]
        rest = (frame - rough * information / precision) * jnp.sqrt(precision)
        return jnp.concatenate([first[None], rest])

    return Chart(forward, inverse)


def coefficient_terms(position: Position, problem: Problem, guide: Guide) -> Chart:
    """μ and the other terms of β, whitened by a regression with the AR errors integrated out.

    Those errors and the counts' noise are taken together for one AR(1) series.
    """
    data, terms, basis = problem.data, problem.all(CoefficientTerm), position["basis"]
    own = problem.one(Autoregression)
    smooth = data.by_season(guide.anchor - offset(position, problem))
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
    slope = cells.slope(offset(position, problem) + curves(mean, basis))
    prior = diagonal(own.unexplained(position) / position[own.scale] ** 2)
    precision = cells.information(basis) + prior[None, None]
    colour, whiten = gaussian(precision, problem.data.by_season(slope) @ basis)

    def forward(free: Array) -> tuple[Position, Array]:
        errors, log_jacobian = colour(free)
        return {"beta": mean + errors}, log_jacobian

    return Chart(forward, lambda target: whiten(target["beta"] - mean))


def cells(position: Position, problem: Problem, guide: Guide) -> Chart:
    """θ by its standardised residuals. A cell that the data fix has a spare coordinate."""
    mean, scale = linear_predictor(position, problem), cell_scales(position)
    expansion = guide.expand(position, problem)
    centre, is_free = mean + scale**2 * expansion.slope(mean), expansion.follow > 0
    spread = scale * jnp.sqrt(jnp.where(is_free, expansion.follow, 1))

    def forward(free: Array) -> tuple[Position, Array]:
        theta = problem.one(ObservationModel).pin(centre + spread * free, problem.data)
        return {"theta": theta}, jnp.where(is_free, jnp.log(spread), -(free**2) / 2).sum()

    return Chart(forward, lambda target: (target["theta"] - centre) / spread)


def _polar_factor(
    matrix: Float[Array, "L K"], weights: Float[Array, " K"], stiffness: Float[Array, "K K"]
) -> tuple[Float[Array, "L K"], Array]:
    """Ψ from XW = ΨS with W diagonal and S positive definite, and the log density that X needs.

    With s the eigenvalues of S, d(XW) = ∏ s_j^(L - K) ∏_{j<k} (s_j + s_k) dS dΨ, with dΨ uniform.
    S is auxiliary, and Gaussian about W: ψ_j'x_k has at least the precision ``stiffness``.
    """
    (splines, factors), weighted = matrix.shape, matrix * weights[None]
    left, values, right = jnp.linalg.svd(weighted, full_matrices=False)
    log_jacobian = splines * jnp.log(weights).sum() - (splines - factors) * jnp.log(values).sum()
    log_jacobian -= jnp.triu(jnp.log(values[:, None] + values[None]), 1).sum()
    precision = stiffness / weights[None] ** 2
    precision += precision.T - jnp.diag(jnp.diag(precision))
    excess = (right.T * values[None]) @ right - jnp.diag(weights)
    return left @ right, log_jacobian + jnp.triu(
        jnp.log(precision) - precision * excess**2
    ).sum() / 2


def gaussian(
    precision: Float[Array, "*batch d d"], linear: Float[Array, "*batch d"]
) -> tuple[Callable[[Array], tuple[Array, Array]], Callable[[Array], Array]]:
    """The map from N(0, I) to N(Q⁻¹ℓ, Q⁻¹) with its log Jacobian, and the inverse map."""
    if precision.ndim > 2 and precision.size * precision.shape[-1] > _MOST_BATCHED_WORK:
        return _large_gaussian(precision, linear)
    lower = jnp.linalg.cholesky(precision)
    shift = solve_triangular(lower, linear[..., None], lower=True)

    def colour(free: Array) -> tuple[Array, Array]:
        values = solve_triangular(lower, shift + free[..., None], lower=True, trans="T")
        return values[..., 0], -jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)).sum()

    return colour, lambda values: (lower.mT @ values[..., None] - shift)[..., 0]


def _large_gaussian(
    precision: Float[Array, "*batch d d"], linear: Float[Array, "*batch d"]
) -> tuple[Callable[[Array], tuple[Array, Array]], Callable[[Array], Array]]:
    """The same, for matrices too large or too many to give LAPACK in a batch."""
    root = inverse_root(precision.reshape(-1, *precision.shape[-2:])).reshape(precision.shape)
    shift = root @ linear[..., None]

    def colour(free: Array) -> tuple[Array, Array]:
        values = root.mT @ (shift + free[..., None])
        return values[..., 0], jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()

    return colour, lambda values: (root @ (precision @ values[..., None]) - shift)[..., 0]
