"""The horseshoe's global scale, λ_0 ~ half-Cauchy(0, scale / √p), and the draw of its scales."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import HalfCauchy
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Component, Problem, Site
from jaxfts.model.state import Info, State
from jaxfts.numerics.special import log
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.predictors.effects import GLOBAL_SCALE, Effects

# Precisions stay within this factor of one, so that float32 holds their products.
_RANGE = 1e15


class Horseshoe(Component):
    scale: Any

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(GLOBAL_SCALE, (), Positive(), latent=True)]

    def _prior_scale(self, problem: Problem) -> Any:
        return self.scale / sum(len(each.units) for each in problem.all(Effects)) ** 0.5

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return HalfCauchy(self._prior_scale(problem)).log_density(position[GLOBAL_SCALE])

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        site(GLOBAL_SCALE, HalfCauchy(self._prior_scale(problem)))

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Every scale at once, given an auxiliary rate for each (Makalic and Schmidt).

        A scale is half-Cauchy if its precision is Gamma(½, ρ), with ρ ~ Gamma(½, its parent's
        precision). So ρ is exponential given the two, and given all the ρ, a precision with c
        children is Gamma((1 + c)/2, its own ρ + its children's).
        """
        position, effects = state.position, problem.all(Effects)

        def stacked(names: list[str]) -> Array:
            return jnp.concatenate([position[name] for name in names])

        def exponential(rate: Array) -> Array:
            return -log(noise.uniform(rate.shape)) / rate

        def scale(precision: Array) -> Array:
            return jnp.clip(precision, 1 / _RANGE, _RANGE) ** -0.5

        top = position[GLOBAL_SCALE] ** -2
        rows = stacked([each.row_scale for each in effects]) ** -2
        local = stacked([each.local_scale for each in effects]) ** -2
        top_rate = exponential(top + self._prior_scale(problem) ** -2)
        row_rates, local_rates = exponential(rows + top), exponential(local + rows[:, None])

        children = jnp.array([len(local)] + [local.shape[1]] * len(local), noise.dtype)
        standard = gamma(noise, (1 + children) / 2)
        changes = {GLOBAL_SCALE: scale(standard[0] / (top_rate + row_rates.sum()))}
        rows = scale(standard[1:] / (row_rates + local_rates.sum(axis=1)))
        local = scale(exponential(local_rates + stacked([x.name for x in effects]) ** 2 / 2))
        ends = list(accumulate(len(each.units) for each in effects[:-1]))
        for each, *own in zip(effects, jnp.split(rows, ends), jnp.split(local, ends), strict=True):
            changes[each.row_scale], changes[each.local_scale] = own
        return state.moved(changes), {}
