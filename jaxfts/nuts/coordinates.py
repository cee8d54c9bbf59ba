"""A position's unconstrained coordinates, and the posterior density on them."""

from collections.abc import Callable
from functools import partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.components.shocks import Shocks
from jaxfts.model.components.white_noise import WhiteNoise
from jaxfts.model.density import log_joint
from jaxfts.model.families.negative_binomial import NegativeBinomial
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.shrinkage import Shrunk, log_increment
from jaxfts.model.start import starting_position
from jaxfts.model.symmetry import insertion_orders, reordered
from jaxfts.model.terms import CoefficientTerm
from jaxfts.nuts import charts
from jaxfts.nuts.charts import Chart, Guide
from jaxfts.random.noise import Medians

Coordinates = dict[str, Array]
PREFIX = "z_"  # of every block's name, so that none is taken for a parameter
_MOST_FACTORS = 7  # for a sum over all their orders: 5,040
_LARGEST_LOG_DELTA = 60.0  # past this an order has no mass, and its gradient would overflow


def guide_for(problem: Problem, rough: RoughFit, given: Position) -> Guide:
    centre = starting_position(Medians(problem.data.counts.dtype), problem, rough, given)
    return Guide.about(centre, problem)


def _atlas(problem: Problem) -> dict[str, Callable[[Position, Problem, Guide], Chart]]:
    """The charts in their order. A parameter that has none of its own is mapped elementwise."""
    special: dict = {}
    taken = {"basis", "beta", "theta", *(term.name for term in problem.all(CoefficientTerm))}
    if problem.all(NegativeBinomial) and problem.one(WhiteNoise).maximum is None:
        special["ridge"] = charts.ridge
        taken |= {"r", "sigma_eps"}
    if problem.all(LearnedBasis):
        special["basis"] = charts.frame
    special |= {"terms": charts.coefficient_terms, "beta": charts.coefficients}
    if problem.all(Shocks):
        special["shock"] = charts.shocks
        taken.add("shock")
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


def order_weights(position: Position, problem: Problem) -> tuple[Array, Float[Array, " orders"]]:
    """Orders of the factors, and the log prior of the position in each, up to a constant."""
    factors = problem.sizes()["factor"]
    if not problem.all(LearnedBasis):
        orders = np.arange(factors)[None]
    elif factors <= _MOST_FACTORS:
        orders = np.array(list(permutations(range(factors))))
    else:
        orders = insertion_orders(factors)
    first = steps = jnp.zeros((), position["beta"].dtype)
    for process in problem.all(Shrunk):
        values, shapes = process.log_precisions(position), position[process.shapes]
        first += log_increment(jnp.minimum(values, _LARGEST_LOG_DELTA), shapes[0])
        log_delta = jnp.minimum(values[None] - values[:, None], _LARGEST_LOG_DELTA)
        steps += log_increment(log_delta, shapes[1])
    pairs = orders[:, :-1] * factors + orders[:, 1:]
    return jnp.asarray(orders), first[orders[:, 0]] + steps.ravel()[pairs].sum(axis=1)


def evaluate(free: Coordinates, problem: Problem, guide: Guide) -> tuple[Array, Position]:
    """The log density of the coordinates, and their position.

    The density is summed over orders of the factors, which are separate modes that a gradient
    sampler cannot cross. Anything that does not depend on the order keeps its distribution.
    """
    with jax.default_matmul_precision("highest"):
        position, weight = constrain(free, problem, guide)
        orders, log_weights = order_weights(position, problem)
        # In the best order the prior is moderate, so nothing large has to cancel.
        best = position | reordered(position, problem, orders[log_weights.argmax()])
        others = jax.nn.logsumexp(log_weights - log_weights[log_weights.argmax()])
        return log_joint(best, problem) + weight + others, position
