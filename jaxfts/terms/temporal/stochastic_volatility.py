"""Stochastic volatility: in season i, a place's ε has the scale σ_ε exp h_i.

Each place's h is a stationary Gaussian AR(1) series. All share its standard deviation, which is
half-normal, and its persistence φ, with (φ + 1)/2 ~ Beta(phi_a, phi_b).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfts.inference.moves.own import approximate
from jaxfts.inference.nuts.charts import Guide, gaussian
from jaxfts.model.charts import Chart, Offer, Stage
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.observation.noise_scale import NOISE_VOLATILITY
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.parameters.priors import Beta, HalfNormal, Prior
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.state import Info, State, StepSize, combine
from jaxfts.numerics.linear_algebra import diagonal
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.shipped import ShippedTerm
from jaxfts.terms.temporal.noise_moves import move_noise_volatility
from jaxfts.terms.temporal.volatility import Volatility

_WIDTH = 2.0  # the slice bracket for log σ_ε, and for the hyperparameters, unconstrained
_START_SPREAD = 0.3  # of h and of the hyperparameters, relative to their priors'


@dataclass(frozen=True, eq=False, repr=False)
class StochasticVolatility(ShippedTerm):
    """A noise scale that changes from season to season, as "noise_volatility" in the posterior."""

    def _components(self, inputs: Inputs) -> list[Component]:
        priors = inputs.priors
        spread = inputs.prior("sigma_noise", HalfNormal(priors.noise_spread))
        persistence = inputs.prior("phi_noise", Beta(priors.phi_a, priors.phi_b, -1.0))
        return [NoiseVolatility(priors.noise_spread, spread, persistence)]


class NoiseVolatility(Volatility):
    """h moves with θ; see ``noise_moves.py``."""

    name = NOISE_VOLATILITY
    spread: Any  # the scale of the standard deviation's default prior
    spread_prior: Prior
    persistence_prior: Prior

    def law(self, named: dict[str, Any]) -> tuple[Any, Any]:
        return named["phi_noise"], named["sigma_noise"]

    def hyperparameters(self) -> list[Parameter]:
        persistence = Parameter.with_prior("phi_noise", self.persistence_prior)
        return [Parameter.with_prior("sigma_noise", self.spread_prior), persistence]

    def parameters(self) -> Sequence[Parameter]:
        return [*super().parameters(), *self.hyperparameters()]

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        scale = self.spread / 2 * jnp.exp(_START_SPREAD * noise.normal())
        values = _START_SPREAD * scale * noise.normal(problem.shape(self.parameters()[0]))
        return {NOISE_VOLATILITY: values, "sigma_noise": scale, "phi_noise": noise.uniform() - 0.2}

    def charts(self, problem: Problem) -> list[Offer]:
        return [Offer(self.name, Stage.NOISE, [self.name], self._chart)]

    def _chart(self, position: Position, problem: Problem, guide: Guide) -> Chart:
        """h, whitened by its prior and by what each season's counts say of their noise's scale."""
        data = problem.data
        share = 1 - guide.expand(position, problem).follow  # of a cell's variance that is ε's
        information = 2 * data.by_season(share**2).sum(axis=2)
        transition = jax.tree.map(lambda x: x[..., None], self.transition(position, data))
        prior = transition.precision_matrix()[0]
        colour, whiten = gaussian(prior + diagonal(information), jnp.zeros_like(information))

        def forward(free: Array) -> tuple[Position, Array]:
            values, log_jacobian = colour(free)
            return {NOISE_VOLATILITY: values}, log_jacobian

        return Chart(forward, lambda target: whiten(target[NOISE_VOLATILITY]))

    def step_sizes(self, problem: Problem) -> list[StepSize]:
        """That of h were its prior flat, and those of its hyperparameters."""
        return [
            StepSize("noise_season_step", "noise_seasons", 0.3, 1.0, -1, ("place", "season")),
            StepSize("noise_step", "noise_prior", 0.3, 1.0, -1.5, (2,)),
        ]

    def move(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        state, info = move_noise_volatility(noise, state, problem, self)
        return state, approximate(state, problem), info

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Slice steps that change no season's scale: each hyperparameter given h, and then σ_ε."""
        infos = []
        for each in self.hyperparameters():
            state, found = self._slice(noise, state, problem, each)
            infos.append({"slice": found})
        if "sigma_eps" not in problem.fixed():
            state, found = self._recentre(noise, state, problem)
            infos.append({"slice": found})
        return state, combine(*infos)

    def _slice(
        self, noise: Noise, state: State, problem: Problem, parameter: Parameter
    ) -> tuple[State, Array]:
        position, name, support = state.position, parameter.name, parameter.support

        def log_density(free: Array) -> Array:
            value, log_jacobian = support.constrain(free)
            return self.log_prior(position | {name: value}, problem) + log_jacobian

        free, found = slice_step(noise, log_density, support.unconstrain(position[name]), _WIDTH)
        return state.moved({name: support.constrain(free)[0]}), found

    def _recentre(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Array]:
        """Each place's h falls by as much as its log σ_ε rises."""
        position, data, present = state.position, problem.data, jnp.log(state.position["sigma_eps"])

        def lowered(log_scale: Array) -> Position:
            fall = (log_scale - present)[:, None] * data.active[None]
            return {NOISE_VOLATILITY: position[NOISE_VOLATILITY] - fall}

        def log_density(log_scale: Array) -> Array:
            prior = problem.one(Residual).prior.log_density_of_log(log_scale)
            return prior + self.log_priors(position | lowered(log_scale), data)

        log_scale, found = slice_step(noise, log_density, present, _WIDTH)
        return state.moved(lowered(log_scale) | {"sigma_eps": jnp.exp(log_scale)}), found
