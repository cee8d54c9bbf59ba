"""A mass at zero within a normal distribution: a sparse effect's prior, and its chart for NUTS."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtri

from jaxfts.inference.nuts.blocks import evidence
from jaxfts.inference.nuts.charts import Guide
from jaxfts.model.blocks.gaussian import NoiseBlock
from jaxfts.model.charts import Chart
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.problem import Problem
from jaxfts.numerics.special import log, log1p


class NormalOrZero(Prior):
    """Its density is with respect to a unit mass at zero plus Lebesgue's measure."""

    rate: Any
    scale: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def log_density(self, value: Array) -> Array:
        on = log(self.rate / (self.scale * math.sqrt(2 * math.pi))) - (value / self.scale) ** 2 / 2
        return jnp.where(value == 0, log1p(-self.rate), on)

    def distribution(self) -> Any:
        """Its free values are standard normal, and each effect is the quantile at one of them."""
        from jaxfts.model.parameters.distributions import Image, Stated

        def quantile(free: Array) -> Array:
            log_tail = log_ndtr(-jnp.abs(free)) - jnp.log(self.rate)
            is_on = log_tail < math.log(0.5)
            size = -self.scale * _normal_quantile(jnp.where(is_on, log_tail, -1))
            return jnp.where(is_on, jnp.sign(free) * size, 0)

        def free(value: Array) -> Array:
            log_tail = jnp.log(self.rate) + log_ndtr(-jnp.abs(value) / self.scale)
            return -jnp.sign(value) * _normal_quantile(log_tail)

        return Stated(
            self.shape,
            lambda key: quantile(jax.random.normal(key, self.shape, self.scale.dtype)),
            lambda value: self.log_density(value).sum(),
            Image(quantile, free, lambda free, value: -(free**2) / 2 - self.log_density(value)),
        )


def sparse_chart(
    term: Any, later: Sequence[NoiseBlock], position: Position, problem: Problem, guide: Guide
) -> Chart:
    """Each effect as a quantile of its approximate conditional, a mass at zero within a normal.

    The map is continuous, and flat over the stretch that gives zero. So nothing is discrete.

    It takes the ``later`` blocks for noise.
    """
    scale, rate = term.scale, position[term.rate]
    weight, slope = (
        each.reshape(position[term.name].shape)
        for each in evidence(term, later, position, problem, guide)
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
        effect = target[term.name]
        side = jnp.where(effect < 0, 1, -1)
        tail = log_on + _log_normal_cdf(side * (effect / spread + zero))
        middle = jnp.logaddexp(tail, log_off - jnp.log(2.0))
        return side * _normal_quantile(jnp.where(effect == 0, middle, tail))

    return Chart(forward, inverse)


def _log_normal_cdf(x: Array) -> Array:
    """JAX's own rounds to zero in the upper tail."""
    smaller = log_ndtr(jnp.where(x > 0, -x, x))
    return jnp.where(x > 0, jnp.log1p(-jnp.exp(smaller)), smaller)


def _normal_quantile(log_chance: Array) -> Array:
    """From the log of the lower tail, through whichever tail is smaller."""
    is_low = log_chance < jnp.log(0.5)
    smaller = jnp.where(is_low, jnp.exp(log_chance), -jnp.expm1(log_chance))
    return jnp.where(is_low, 1, -1) * ndtri(jnp.maximum(smaller, jnp.finfo(smaller.dtype).tiny))
