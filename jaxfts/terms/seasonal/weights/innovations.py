"""What every autoregression's innovations share: the scales σ_η, and the degrees of freedom ν."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import Constant, Prior, Uniform
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.shapes.basis import rough_weights
from jaxfts.terms.seasonal.weights.series import Series, log_student
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk

_LOG_DEGREES_WIDTH = 4.0  # the slice bracket for log ν: the default prior's whole range


class Innovations(Shrunk):
    """Each series' scale is σ_η, or is tied to it by a ratio."""

    scales, shapes = "sigma_eta", "a_eta"
    degrees: Prior  # of ν

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        priors = inputs.priors
        degrees = inputs.prior("nu", Uniform(priors.nu_min, priors.nu_max), Positive())
        return cls(priors.shrinkage_shape, priors.shrinkage_rate, degrees)

    def parameters(self) -> Sequence[Parameter]:
        return [*super().parameters(), Parameter.with_prior("nu", self.degrees)]

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.log_process_prior(position) + self.degrees.log_density(position["nu"])

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        beta = rough_weights(rough, position, problem)
        nu = share = 0.05 + 0.9 * noise.uniform()  # any other prior has a start of its own
        if isinstance(prior := self.degrees, Uniform):
            nu = prior.low * (prior.high / prior.low) ** share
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
            return log_degrees + self.degrees.log_density(nu) + log_student(squares, count, nu)

        nu, info = state.position["nu"], {}
        if not isinstance(self.degrees, Constant):
            log_degrees, found = slice_step(noise, log_density, jnp.log(nu), _LOG_DEGREES_WIDTH)
            nu, info = jnp.exp(log_degrees), {"slice": found}
        weights = 2 * gamma(noise, jnp.full_like(squares, (nu + 1) / 2)) / (nu + squares)
        split = jnp.split(weights, list(accumulate(map(len, parts[:-1]))))
        named = {each.name: own for each, own in zip(series, split, strict=True)}
        return state.moved({"nu": nu}).weighted(named), info
