"""A position's unconstrained coordinates, and the posterior density on them."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.components.mean_season import MeanSeason
from jaxfts.model.components.white_noise import WhiteNoise
from jaxfts.model.density import log_joint
from jaxfts.model.families.negative_binomial import NegativeBinomial
from jaxfts.model.noise_scale import NOISE_VOLATILITY
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.shrinkage import Shrunk
from jaxfts.model.spikes import Spikes
from jaxfts.model.start import starting_position
from jaxfts.model.terms import CoefficientTerm
from jaxfts.nuts import cell_terms, charts
from jaxfts.nuts.charts import Chart, Guide
from jaxfts.nuts.orders import Orders, has_orders
from jaxfts.random.noise import Medians

Coordinates = dict[str, Array]
PREFIX = "z_"  # of every block's name, so that none is taken for a parameter


def guide_for(problem: Problem, rough: RoughFit, given: Position) -> Guide:
    centre = starting_position(Medians(problem.data.counts.dtype), problem, rough, given)
    return Guide.about(centre, problem)


def _atlas(problem: Problem) -> dict[str, Callable[[Position, Problem, Guide], Chart]]:
    """The charts in their order. A parameter that has none of its own is mapped elementwise."""
    special: dict = {}
    taken = {"basis", "beta", "theta", *(term.name for term in problem.all(CoefficientTerm))}
    taken |= problem.fixed().keys()  # these stay at the guide's centre
    if has_orders(problem):
        special["shapes"] = charts.gamma_shapes
        taken |= {each.shapes for each in problem.all(Shrunk)}
    has_ridge = problem.all(NegativeBinomial) and taken.isdisjoint({"r", "sigma_eps"})
    if has_ridge and problem.one(WhiteNoise).maximum is None:
        special["ridge"] = charts.ridge
        taken |= {"r", "sigma_eps"}
    if NOISE_VOLATILITY in problem.parameters():
        special[NOISE_VOLATILITY] = charts.noise_volatility
    if problem.all(LearnedBasis):
        special["basis"] = charts.frame
    special |= {each.name: cell_terms.bends for each in problem.all(MeanSeason)}
    special |= {"terms": charts.coefficient_terms, "beta": charts.coefficients}
    special |= {x.name: partial(cell_terms.process, x) for x in cell_terms.in_order(problem)}
    special |= {x.name: partial(cell_terms.spikes, x) for x in problem.all(Spikes)}
    taken |= special.keys()
    rest = {
        k: partial(charts.elementwise, x) for k, x in problem.parameters().items() if k not in taken
    }
    return {PREFIX + k: chart for k, chart in (rest | special | {"theta": charts.cells}).items()}


def constrain(free: Coordinates, problem: Problem, guide: Guide) -> tuple[Position, Array]:
    """The position, and what the change of variables adds to its log density."""
    position, total = dict(guide.centre), jnp.zeros((), guide.anchor.dtype)
    for name, make in _atlas(problem).items():
        changes, weight = make(position, problem, guide).forward(free[name])
        position, total = position | changes, total + weight
    return position, total


def unconstrain(target: Position, problem: Problem, guide: Guide) -> Coordinates:
    position, free = dict(guide.centre), {}
    for name, make in _atlas(problem).items():
        chart = make(position, problem, guide)
        free[name] = chart.inverse(target)
        position = position | chart.forward(free[name])[0]
    return free


def evaluate(free: Coordinates, problem: Problem, guide: Guide) -> tuple[Array, Position]:
    """The log density of the coordinates, and their position.

    The density is summed over orders of the factors. Anything that does not depend on the order
    keeps its distribution.
    """
    with jax.default_matmul_precision("highest"):
        position, weight = constrain(free, problem, guide)
        orders = Orders.of(position, problem)
        # In the best order the prior is moderate, so nothing large has to cancel.
        best = orders.log_weights.argmax()
        density = log_joint(orders.apply(best, position, problem), problem)
        others = jax.nn.logsumexp(orders.log_weights - orders.log_weights[best])
        return density + orders.shifts[..., best].sum() + others + weight, position
