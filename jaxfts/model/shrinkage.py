"""Scales that tend to shrink from factor to factor: the multiplicative gamma process.

    σ_k⁻² = δ_1 ⋯ δ_k,    δ_1 ~ Gamma(a_1, 1),    δ_k ~ Gamma(a_2, 1),    a ~ Gamma(shape, rate)

This is the only part of the model that depends on the order of the factors.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws, Parameter, Position, Positive
from jaxfts.model.problem import Component, Problem
from jaxfts.model.state import State
from jaxfts.model.terms import LinearTerm
from jaxfts.numerics.kalman import previous
from jaxfts.numerics.special import log_gamma

_LEAST_START_VARIANCE = 0.01


def shapes_by_factor(shapes: Float[Array, "*batch 2"], factors: int) -> Float[Array, "*batch K"]:
    return shapes[..., np.minimum(np.arange(factors), 1)]


def log_increments(log_precisions: Float[Array, " K"], shapes: Float[Array, " 2"]) -> Array:
    """The part of a process's log prior that depends on the order."""
    log_delta = log_precisions - previous(log_precisions)
    return (shapes_by_factor(shapes, len(log_delta)) * log_delta - jnp.exp(log_delta)).sum()


class Shrunk(Component):
    """A component with one such process. ``gibbs/shrinkage.py`` draws all of them together."""

    scales: ClassVar[str]  # the name of σ
    shapes: ClassVar[str]  # and of (a_1, a_2)
    reports_scales: ClassVar[bool] = True
    shape: Any
    rate: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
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

    def draw_process(self, rng: np.random.Generator, count: int, problem: Problem) -> Draws:
        shapes = rng.gamma(self.shape, 1 / self.rate, (count, 2))
        delta = rng.gamma(shapes[:, np.minimum(np.arange(problem.sizes()["factor"]), 1)])
        # A shape near zero can underflow δ.
        precisions = np.maximum(np.cumprod(delta, axis=1), np.finfo(float).tiny)
        return {self.scales: precisions**-0.5, self.shapes: shapes}

    def start_process(self, variance: Float[Array, " K"]) -> Position:
        scales = jnp.sqrt(variance + _LEAST_START_VARIANCE)
        return {self.scales: scales, self.shapes: jnp.full(2, self.shape / self.rate, scales.dtype)}


class ShrunkTerm(Shrunk, LinearTerm):
    """A term of β whose values are N(0, σ_k²)."""

    def precision(self, position: Position) -> Float[Array, "C K"]:
        return jnp.broadcast_to(position[self.scales] ** -2, self.values(position).shape)

    def evidence(self, state: State, problem: Problem) -> tuple[Float[Array, " K"], int]:
        values = self.values(state.position)
        return (values**2 * self.precision(state.position)).sum(axis=0), len(values)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.log_process_prior(position) + super().log_prior(position, problem)
