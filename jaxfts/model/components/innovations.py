"""What every autoregression's innovations share: the scales σ_η, and ν ~ Uniform(min, max)."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, unless_fixed
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.series import Series, log_student
from jaxfts.model.shrinkage import Shrunk
from jaxfts.model.state import Info, State
from jaxfts.model.terms import Basis
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_LOG_DEGREES_WIDTH = 4.0  # the slice bracket for log ν: the default prior's whole range


class Innovations(Shrunk):
    """Each series' scale is σ_η, or is tied to it by a ratio."""

    scales, shapes = "sigma_eta", "a_eta"
    nu_min: Any
    nu_max: Any
    fixed: Any  # ν, or None

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        priors = inputs.priors
        degrees = priors.nu_min, priors.nu_max, inputs.fixed("nu")
        return cls(priors.shrinkage_shape, priors.shrinkage_rate, *degrees)

    def parameters(self) -> Sequence[Parameter]:
        support = unless_fixed(self.fixed, Interval(self.nu_min, self.nu_max))
        return [*super().parameters(), Parameter("nu", (), support)]

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.log_process_prior(position) + self._log_degrees_prior(position["nu"])

    def _log_degrees_prior(self, nu: Array) -> Array:
        if self.fixed is not None:
            return jnp.zeros_like(nu)
        return jnp.where((nu > self.nu_min) & (nu < self.nu_max), jnp.zeros_like(nu), -jnp.inf)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        nu = rng.uniform(self.nu_min, self.nu_max, count)
        return self.draw_process(rng, count, problem) | {"nu": nu}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        beta = problem.one(Basis).project(rough.curves, position)
        nu = self.nu_min * (self.nu_max / self.nu_min) ** (0.05 + 0.9 * noise.uniform())
        return self.start_process(beta.var(axis=(0, 1))) | {"nu": nu}

    def evidence(self, state: State, problem: Problem) -> tuple[Float[Array, " K"], Array]:
        weighted = jnp.concatenate(
            [
                state.tail_weights[each.name] * each.squared_innovations(state.position, problem)
                for each in problem.all(Series)
            ]
        )
        return weighted.sum(axis=(0, 1)), len(weighted) * problem.data.active.sum()

    def rescaled(self, position: Position, problem: Problem, factor: Array) -> Position:
        return {each.scale: position[each.scale] * factor for each in problem.all(Series)}

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """ν with ξ integrated out, and then ξ | ν ~ Gamma((ν + 1)/2, (ν + (η/σ)²)/2)."""
        series = problem.all(Series)
        parts = [each.squared_innovations(state.position, problem) for each in series]
        squares = jnp.concatenate(parts)
        count = problem.data.active.sum() * (squares.size / problem.data.seasons)

        def log_density(log_degrees: Array) -> Array:
            nu = jnp.exp(log_degrees)
            return log_degrees + self._log_degrees_prior(nu) + log_student(squares, count, nu)

        nu, info = state.position["nu"], {}
        if self.fixed is None:
            log_degrees, found = slice_step(noise, log_density, jnp.log(nu), _LOG_DEGREES_WIDTH)
            nu, info = jnp.exp(log_degrees), {"slice": found}
        weights = 2 * gamma(noise, jnp.full_like(squares, (nu + 1) / 2)) / (nu + squares)
        split = jnp.split(weights, list(accumulate(map(len, parts[:-1]))))
        named = {each.name: own for each, own in zip(series, split, strict=True)}
        return state.moved({"nu": nu}).replace(tail_weights=named), info
