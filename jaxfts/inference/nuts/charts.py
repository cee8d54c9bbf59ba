"""Changes of variables, each from a block of unconstrained coordinates to some parameters.

The Gaussian approximations in them only choose coordinates in which the posterior is nearly round:
centred where the counts are informative, and non-centred where not. A chart may read the parameters
of the charts before it. docs/method.md bounds the one error, which is in the frame's.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.charts import Chart
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.problem import Problem
from jaxfts.numerics.cholesky import inverse_root
from jaxfts.numerics.record import Record

# A unit of a coordinate, on the unconstrained scale. NumPyro starts chains within two of zero.
UNIT, _TOTAL_UNIT = 0.5, 0.2
_MOST_BATCHED_WORK = 50_000  # matrices × d³; see numerics/cholesky.py for what a larger batch risks


class Guide(Record):
    """Rough estimates that fix the coordinates. Any values give the same posterior."""

    centre: Position
    anchor: Float[Array, "P cells"]
    constants: dict[str, Array]  # those that the components ask for

    @classmethod
    def about(cls, centre: Position, problem: Problem) -> "Guide":
        anchor = (centre["theta"] + linear_predictor(centre, problem)) / 2
        weight = problem.one(ObservationModel).expand(centre, problem.data, anchor).weight
        own = (each.chart_constants(centre, weight, problem.data) for each in problem.components)
        return cls(centre, anchor, {name: x for each in own for name, x in each.items()})

    def expand(self, position: Position, problem: Problem) -> Expansion:
        return problem.one(ObservationModel).expand(position, problem.data, self.anchor)


def elementwise(parameter: Parameter, position: Position, problem: Problem, guide: Guide) -> Chart:
    name, support = parameter.name, parameter.support
    centre = support.unconstrain(guide.centre[name])

    def forward(free: Array) -> tuple[Position, Array]:
        value, log_jacobian = support.constrain(centre + UNIT * free)
        return {name: value}, log_jacobian.sum()

    return Chart(forward, lambda target: (support.unconstrain(target[name]) - centre) / UNIT)


def ridge(maximum: Array, position: Position, problem: Problem, guide: Guide) -> Chart:
    """(r, σ_ε) by the log of 1/r + σ_ε², which the data fix, and the logit of its split."""
    floor = 1 / maximum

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
