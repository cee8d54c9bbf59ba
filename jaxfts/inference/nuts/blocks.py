"""The charts of the Gaussian blocks that are terms of θ's mean.

Several of them can explain the same curve. Each is centred on what the terms before it leave, and
takes the processes that come after it for noise.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfts.inference.nuts.charts import Guide, gaussian
from jaxfts.model.blocks.cell_terms import Cells, linear_predictor
from jaxfts.model.blocks.gaussian import Block, CellRegression, NoiseBlock
from jaxfts.model.blocks.process import Process
from jaxfts.model.blocks.transition import Transition
from jaxfts.model.charts import Chart, Offer, Stage
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, State
from jaxfts.numerics.linear_algebra import diagonal
from jaxfts.numerics.recursion import following


def offers(problem: Problem) -> list[Offer]:
    """A chart for each block that needs a stack, and so has no move or chart of its own."""
    regressions = (x for x in problem.all(CellRegression) if x.is_stacked(problem.data))
    noises = (each for each in problem.all(NoiseBlock) if each.needs_stack)
    kinds: list[tuple[Stage, Any, Any]] = [
        (Stage.REGRESSIONS, regression, regressions),
        (Stage.PROCESSES, process, _in_order(problem)),
        (Stage.WHITE, white_noise, noises),
    ]
    return [Offer(x.name, at, [x.name], partial(make, x)) for at, make, own in kinds for x in own]


def _in_order(problem: Problem) -> list[Process]:
    """The shared processes come first, and a smooth one before a rough one."""
    return sorted(problem.all(Process), key=lambda each: (not each.is_shared, -each.order))


def regression(term: CellRegression, position: Position, problem: Problem, guide: Guide) -> Chart:
    weight, slope = evidence(term, _in_order(problem), position, problem, guide)
    columns = term.columns(position, problem.data).transpose(2, 1, 0)
    prior = diagonal(term.precisions(State(position, {}, jnp.int32(0))))
    precision = (columns * weight[:, None]) @ columns.mT + prior
    colour, whiten = gaussian(precision, (columns * slope[:, None]).sum(axis=2))
    shape = position[term.name].shape

    def forward(free: Array) -> tuple[Position, Array]:
        values, log_jacobian = colour(free.reshape(-1, term.width))
        return {term.name: values.reshape(shape)}, log_jacobian

    return Chart(forward, lambda target: whiten(term.current(target, problem)).reshape(shape))


def process(term: Process, position: Position, problem: Problem, guide: Guide) -> Chart:
    """A process by the standardised innovations of its approximate conditional.

    With no counts to come these are the prior's innovations, and among large counts they are the
    standardised residuals.
    """
    terms, shape = _in_order(problem), position[term.name].shape
    later = terms[[each.name for each in terms].index(term.name) + 1 :]
    given = evidence(term, later, position, problem, guide)
    level, transition = _conditional(term.transition(position, problem.data), *given)
    spread = jnp.sqrt(transition.variance)

    def forward(free: Array) -> tuple[Position, Array]:
        values = transition.accumulated(level + spread * jnp.atleast_2d(free))
        return {term.name: values.reshape(shape)}, jnp.log(spread).sum()

    def inverse(target: Position) -> Array:
        innovations = transition.innovations(term.share(target, problem.data))
        return ((innovations - level) / spread).reshape(shape)

    return Chart(forward, inverse)


def white_noise(term: NoiseBlock, position: Position, problem: Problem, guide: Guide) -> Chart:
    weight, slope = evidence(term, (), position, problem, guide)
    variance = 1 / (weight + 1 / term.variance(position, problem.data))
    centre, spread = (
        x.reshape(position[term.name].shape) for x in (variance * slope, jnp.sqrt(variance))
    )
    return Chart(
        lambda free: ({term.name: centre + spread * free}, jnp.log(spread).sum()),
        lambda target: (target[term.name] - centre) / spread,
    )


def evidence(
    term: Any, later: Sequence[Block], position: Position, problem: Problem, guide: Guide
) -> tuple[Cells, Cells]:
    """The counts' precision for a block's share, and their log-likelihood's slope at zero."""
    cells = guide.expand(position, problem)
    weight, slope = cells.weight, cells.slope(linear_predictor(position, problem, without=term))
    for is_pooled in (False, True)[: 1 + term.is_shared]:
        if is_pooled:
            weight, slope = (each.sum(axis=0, keepdims=True) for each in (weight, slope))
        noises = (each for each in later if each.is_shared == is_pooled)
        noise = sum(each.typical_size(position, problem.data) ** 2 for each in noises)
        weight, slope = (each / (1 + weight * noise) for each in (weight, slope))
    return weight, slope


def _conditional(prior: Transition, weight: Cells, slope: Cells) -> tuple[Cells, Transition]:
    """A Gaussian autoregression given noisy values is another, with these intercepts and terms.

    A backward pass carries what the later counts say of the last values: a precision, and a slope.
    """

    def step(later: Arrays, now: Arrays) -> tuple[Arrays, Arrays]:
        (precision, pulls), (phi, variance, weight, slope) = later, now
        own, cross, pull = precision[0, 0] + weight, following(precision[0]), pulls[0] + slope
        keep = 1 / (1 + variance * own)
        lags = keep[None] * (phi - variance[None] * cross)
        gained = (keep[None] * phi)[:, None] * (own[None] * phi + cross)[None]
        earlier = following(following(precision), 1) + gained + cross[:, None] * lags[None]
        return (earlier, following(pulls) + lags * pull[None]), (
            keep * variance * pull,
            lags,
            keep * variance,
        )

    *phi, variance = (x.T for x in jnp.broadcast_arrays(weight, *prior.phi, prior.variance)[1:])
    zeros = jnp.zeros((len(phi), len(phi), len(weight)), weight.dtype)
    nothing: Arrays = zeros, zeros[0]
    each: Arrays = jnp.stack(phi, axis=1), variance, weight.T, slope.T
    level, lags, variance = lax.scan(step, nothing, each, reverse=True)[1]
    return level.T, Transition(tuple(lags.transpose(1, 2, 0)), variance.T)
