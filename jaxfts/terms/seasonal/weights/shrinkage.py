"""Scales that tend to shrink from factor to factor: the multiplicative gamma process.

    σ_k⁻² = δ_1 ⋯ δ_k,    δ_1 ~ Gamma(a_1, 1),    δ_k ~ Gamma(a_2, 1),    a ~ Gamma(shape, rate)

This is the only part of the model that depends on the order of the factors.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.gaussian import RegressionBlock, tiled
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import Gamma, Normal, Prior, numpyro
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Component, Problem, Site
from jaxfts.model.state import State
from jaxfts.numerics.products import small_product
from jaxfts.numerics.recursion import previous
from jaxfts.numerics.special import log_gamma
from jaxfts.terms.seasonal.shapes.basis import Basis
from jaxfts.terms.seasonal.weights.terms import LinearTerm

_LEAST_START_VARIANCE = 0.01


def shapes_by_factor(shapes: Float[Array, "*batch 2"], factors: int) -> Float[Array, "*batch K"]:
    return shapes[..., np.minimum(np.arange(factors), 1)]


def log_increments(log_precisions: Float[Array, " K"], shapes: Float[Array, " 2"]) -> Array:
    """The part of a process's log prior that depends on the order."""
    log_delta = log_precisions - previous(log_precisions)
    return (shapes_by_factor(shapes, len(log_delta)) * log_delta - jnp.exp(log_delta)).sum()


class GammaProcess(Prior):
    """The prior of σ, given each factor's gamma shape."""

    shapes: Any

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        precisions = np.cumprod(rng.gamma(self.shapes), axis=-1)
        return np.maximum(precisions, np.finfo(float).tiny) ** -0.5  # a small shape can underflow δ

    def distribution(self) -> Any:
        from jaxfts.model.parameters.distributions import Stated

        def draw(key: Array) -> Array:
            log_precisions = jnp.cumsum(jax.random.loggamma(key, self.shapes, dtype=dtype))
            return jnp.exp(-jnp.maximum(log_precisions, np.log(jnp.finfo(dtype).tiny) / 2) / 2)

        def log_density(scales: Array) -> Array:
            log_delta = jnp.diff(-2 * jnp.log(scales), prepend=0)
            increments = numpyro().Gamma(self.shapes).log_prob(jnp.exp(log_delta))
            return (increments + log_delta + jnp.log(2 / scales)).sum()

        dtype = self.shapes.dtype
        return Stated(self.shapes.shape, draw, log_density, numpyro().constraints.positive)


class Shrunk(Component):
    """A component with one such process. ``moves/gamma_processes.py`` draws them all together."""

    scales: ClassVar[str]  # the name of σ
    shapes: ClassVar[str]  # and of (a_1, a_2)
    reports_scales: ClassVar[bool] = True
    shape: Any
    rate: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        return cls(inputs.priors.shrinkage_shape, inputs.priors.shrinkage_rate)

    def evidence(self, state: State, problem: Problem) -> tuple[Float[Array, " K"], Array | int]:
        """The sum of squares of the normal values that each σ_k scales, over σ_k²; and how many."""
        raise NotImplementedError

    def rescaled(self, position: Position, problem: Problem, factor: Array) -> Position:
        """σ times this factor, with any scales that are tied to it."""
        return {self.scales: position[self.scales] * factor}

    def sizes(self) -> dict[str, int]:
        return {"gamma_shape": 2}

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter(self.scales, ("factor",), Positive(), latent=not self.reports_scales),
            Parameter(self.shapes, ("gamma_shape",), Positive(), latent=True),
        ]

    def log_precisions(self, position: Position) -> Float[Array, " K"]:
        return -2 * jnp.log(position[self.scales])

    def log_process_prior(self, position: Position) -> Array:
        """The log density of σ and a."""
        log_precisions, shapes = self.log_precisions(position), position[self.shapes]
        density = log_increments(log_precisions, shapes) + log_precisions.sum() / 2  # d log δ / dσ
        density -= shapes_by_factor(log_gamma(shapes), len(log_precisions)).sum()
        return density + ((self.shape - 1) * jnp.log(shapes) - self.rate * shapes).sum()

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        shapes = site(self.shapes, Gamma(self.shape, self.rate))
        site(self.scales, GammaProcess(shapes_by_factor(shapes, problem.sizes()["factor"])))
        super().sample(site, drawn, problem)

    def start_process(self, variance: Float[Array, " K"]) -> Position:
        scales = jnp.sqrt(variance + _LEAST_START_VARIANCE)
        return {self.scales: scales, self.shapes: jnp.full(2, self.shape / self.rate, scales.dtype)}


class SeasonalMean(Shrunk, LinearTerm, RegressionBlock):
    """A term of β whose values are N(0, σ_k²), and are the same in every season.

    So it is a regression of θ on the shapes.
    """

    def precision(self, position: Position) -> Float[Array, "C K"]:
        return jnp.broadcast_to(position[self.scales] ** -2, self.values(position).shape)

    def evidence(self, state: State, problem: Problem) -> tuple[Float[Array, " K"], int]:
        values = self.values(state.position)
        return (values**2 * self.precision(state.position)).sum(axis=0), len(values)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.log_process_prior(position) + super().log_prior(position, problem)

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        super().sample(site, drawn, problem)
        scales = drawn[self.scales]
        site(self.name, Normal(0.0, scales if self.is_shared else scales[..., None, :]))

    def columns(self, position: Position, data: Data) -> Float[Array, "cells K 1"]:
        return tiled(position["basis"], data)

    def precisions(self, state: State) -> Float[Array, "S K"]:
        return self.precision(state.position)

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "S cells"]:
        return jnp.tile(small_product(values, position["basis"].T), (1, data.seasons))

    def shifted(self, position: Position, change: Float[Array, "S K"]) -> Position:
        return super().shifted(position, change) | {"beta": position["beta"] + change[:, None]}

    def level(self, position: Position, problem: Problem) -> Float[Array, "1 K"]:
        return problem.one(Basis).project(jnp.ones_like(position["basis"][:, 0]), position)[None]
