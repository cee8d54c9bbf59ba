"""A position's unconstrained coordinates, and the posterior density on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfts.inference.nuts import blocks, charts
from jaxfts.inference.nuts.charts import Guide
from jaxfts.model.charts import Chart, Offer, Stage
from jaxfts.model.density import log_joint
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import HalfCauchy
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.start import starting_position
from jaxfts.random.noise import Medians

Coordinates = dict[str, Array]
PREFIX = "z_"  # of every block's name, so that none is taken for a parameter


def guide_for(problem: Problem, rough: RoughFit, given: Position) -> Guide:
    centre = starting_position(Medians(problem.data.counts.dtype), problem, rough, given)
    return Guide.about(centre, problem)


def _atlas(problem: Problem) -> dict[str, Callable[[Position, Problem, Guide], Chart]]:
    """The charts in their order. A parameter that has none of its own is mapped elementwise."""
    offers = [each for part in problem.components for each in part.charts(problem)]
    offers += [*blocks.offers(problem), Offer("theta", Stage.THETA, ["theta"], charts.cells)]
    match problem.one(ObservationModel).dispersion_prior(), problem.one(Residual).prior:
        case HalfCauchy(maximum=most), HalfCauchy(maximum=None):
            ridge = partial(charts.ridge, most)
            offers.append(Offer("ridge", Stage.SCALARS, ["r", "sigma_eps"], ridge))
    # What the model fixes stays at the guide's centre.
    taken = {*problem.fixed(), *(name for each in offers for name in each.parameters)}
    rest = (each for each in problem.parameters().values() if each.name not in taken)
    found: dict[str, Any] = {each.name: partial(charts.elementwise, each) for each in rest}
    found |= {x.name: x.make for x in sorted(offers, key=lambda each: each.stage) if x.make}
    return {PREFIX + name: make for name, make in found.items()}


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

    The density is summed over relabellings, such as the orders of the factors. Anything that does
    not depend on those keeps its distribution.
    """
    with jax.default_matmul_precision("highest"):
        position, weight = constrain(free, problem, guide)
        best = position
        for each in problem.components:
            best, others = each.summed(best, problem)
            weight += others
        return log_joint(best, problem) + weight, position
