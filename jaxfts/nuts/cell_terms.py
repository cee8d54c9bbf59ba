"""The charts of the terms that are added to θ's mean cell by cell.

Several of them can explain the same curve. Each is centred on what the terms before it leave, and
takes the processes that come after it for noise.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Float

from jaxfts.model.components.mean_season import MeanSeason
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.process import Process, Recursion
from jaxfts.model.spikes import Spikes
from jaxfts.model.state import Arrays
from jaxfts.model.terms import CellTerm, linear_predictor
from jaxfts.nuts.charts import Chart, Guide, gaussian

Cells = Float[Array, "S cells"]
_BEND_SPREAD = 2.0  # of the normal that stands for a bend's Cauchy prior, in units of its scale


def in_order(problem: Problem) -> list[Process]:
    """The shared processes come first, and a smooth one before a rough one."""
    return sorted(problem.all(Process), key=lambda each: (not each.is_shared, -each.order))


def bends(position: Position, problem: Problem, guide: Guide) -> Chart:
    """The mean season's bends, whitened by a regression."""
    term, later = problem.one(MeanSeason), in_order(problem)
    weight, slope = (
        problem.data.by_season(each).sum(axis=(0, 1))
        for each in _evidence(term, True, later, position, problem, guide)
    )
    prior = jnp.eye(term.shapes.shape[1], dtype=weight.dtype)
    prior /= (_BEND_SPREAD * position["sigma_bend"]) ** 2
    colour, whiten = gaussian(
        term.shapes.T @ (weight[:, None] * term.shapes) + prior, slope @ term.shapes
    )

    def forward(free: Array) -> tuple[Position, Array]:
        values, log_jacobian = colour(free)
        return {term.name: values}, log_jacobian

    return Chart(forward, lambda target: whiten(target[term.name]))


def process(term: Process, position: Position, problem: Problem, guide: Guide) -> Chart:
    """A process by the standardised innovations of its approximate conditional.

    With no counts to come these are the prior's innovations, and among large counts they are the
    standardised residuals.
    """
    terms, shape = in_order(problem), position[term.name].shape
    later = terms[[each.name for each in terms].index(term.name) + 1 :]
    evidence = _evidence(term, term.is_shared, later, position, problem, guide)
    level, recursion = _conditional(term.recursion(position, problem.data), *evidence)
    spread = jnp.sqrt(recursion.variance)

    def step(lags: Arrays, now: Arrays) -> tuple[Arrays, Array]:
        value = now[0] * lags[0] + now[1] * lags[1] + now[2]
        return (value, lags[0]), value

    def forward(free: Array) -> tuple[Position, Array]:
        inputs = level + spread * jnp.atleast_2d(free)
        start: Arrays = (jnp.zeros_like(inputs[:, 0]),) * 2
        values = lax.scan(step, start, (recursion.first.T, recursion.second.T, inputs.T))[1]
        return {term.name: values.T.reshape(shape)}, jnp.log(spread).sum()

    def inverse(target: Position) -> Array:
        innovations = recursion.innovations(term.share(target, problem.data))
        return ((innovations - level) / spread).reshape(shape)

    return Chart(forward, inverse)


def spikes(term: Spikes, position: Position, problem: Problem, guide: Guide) -> Chart:
    """Each spike as a quantile of its approximate conditional, a mass at zero within a normal.

    The map is continuous, and flat over the stretch that gives zero. So nothing is discrete.

    A shared spike takes each place's own for noise. Else one place's outlier would pass for a sure
    shock, and much of the posterior would lie on a stretch too narrow for any step.
    """
    scale, rate = term.scale, position[term.rate]
    later = [each for each in problem.all(Spikes) if term.is_shared and not each.is_shared]
    weight, slope = (
        each.reshape(position[term.name].shape)
        for each in _evidence(term, term.is_shared, later, position, problem, guide)
    )
    spread = (weight + scale**-2) ** -0.5
    zero = -spread * slope  # in standard units of the normal part
    logit = jnp.log(rate / (1 - rate)) + jnp.log(spread / scale) + zero**2 / 2
    log_on, log_off = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)

    def forward(free: Array) -> tuple[Position, Array]:
        below, above = (
            _log_normal_cdf(side * free) - log_on < _log_normal_cdf(side * zero) for side in (1, -1)
        )
        side, is_on = jnp.where(below, 1, -1), below | above
        standard = side * _normal_quantile(
            jnp.where(is_on, _log_normal_cdf(side * free) - log_on, -1)
        )
        on = jnp.log(spread) + (standard**2 + jnp.log(2 * jnp.pi)) / 2 - log_on
        weight = jnp.where(is_on, on, -log_off) - free**2 / 2
        return {term.name: jnp.where(is_on, spread * (standard - zero), 0)}, weight.sum()

    def inverse(target: Position) -> Array:
        spike = target[term.name]
        side = jnp.where(spike < 0, 1, -1)
        tail = log_on + _log_normal_cdf(side * (spike / spread + zero))
        middle = jnp.logaddexp(tail, log_off - jnp.log(2.0))
        return side * _normal_quantile(jnp.where(spike == 0, middle, tail))

    return Chart(forward, inverse)


def _evidence(
    term: CellTerm,
    is_shared: bool,
    later: Sequence[Process | Spikes],
    position: Position,
    problem: Problem,
    guide: Guide,
) -> tuple[Cells, Cells]:
    """The counts' precision for the term's share, and their log-likelihood's slope at zero."""
    cells = guide.expand(position, problem)
    without = linear_predictor(position, problem) - term.share(position, problem.data)
    weight, slope = cells.weight, cells.slope(without)
    for is_pooled in (False, True)[: 1 + is_shared]:
        if is_pooled:
            weight, slope = (each.sum(axis=0, keepdims=True) for each in (weight, slope))
        noise = sum(_scale(x, position) ** 2 for x in later if x.is_shared == is_pooled)
        weight, slope = (each / (1 + weight * noise) for each in (weight, slope))
    return weight, slope


def _scale(term: Process | Spikes, position: Position) -> Array:
    return term.scale if isinstance(term, Spikes) else position[f"sigma_{term.name}"]


def _conditional(prior: Recursion, weight: Cells, slope: Cells) -> tuple[Cells, Recursion]:
    """A Gaussian autoregression given noisy values is another, with these intercepts and terms.

    This is the backward information filter. It carries what the later counts say of the last two
    values: three elements of a precision matrix, and two slopes.
    """

    def step(later: Arrays, now: Arrays) -> tuple[Arrays, Arrays]:
        first, second, variance, weight, slope = now
        own, cross, pull = later[0] + weight, later[1], later[3] + slope
        keep = 1 / (1 + variance * own)
        lags = keep * (first - variance * cross), keep * second
        earlier = (
            later[2] + keep * first * (first * own + cross) + lags[0] * cross,
            lags[1] * (first * own + cross),
            lags[1] * second * own,
            later[4] + lags[0] * pull,
            lags[1] * pull,
        )
        return earlier, (keep * variance * pull, *lags, keep * variance)

    nothing: Arrays = (jnp.zeros_like(weight[:, 0]),) * 5
    each = tuple(x.T for x in (*prior, weight, slope))
    level, *parts = (x.T for x in lax.scan(step, nothing, each, reverse=True)[1])
    return level, Recursion(*parts)


def _log_normal_cdf(x: Array) -> Array:
    """JAX's own rounds to zero in the upper tail."""
    smaller = log_ndtr(jnp.where(x > 0, -x, x))
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(smaller)), smaller)


def _normal_quantile(log_chance: Array) -> Array:
    """From the log of the lower tail, through whichever tail is smaller."""
    is_low = log_chance < jnp.log(0.5)
    smaller = jnp.where(is_low, jnp.exp(log_chance), -jnp.expm1(log_chance))
    return jnp.where(is_low, 1, -1) * ndtri(jnp.maximum(smaller, jnp.finfo(smaller.dtype).tiny))
