"""Stochastic volatility: in season i, a place's ε has the scale σ_ε exp h_i.

Each place's h is a stationary Gaussian AR(1) series. All share its standard deviation, which is
half-normal, and its persistence φ, with (φ + 1)/2 ~ Beta(phi_a, phi_b).
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.components.volatility import step_volatility
from jaxfts.model.components.white_noise import WhiteNoise
from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.noise_scale import NOISE_VOLATILITY
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, Positive
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.state import Info, State, combine
from jaxfts.model.transition import Transition
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_WIDTH = 2.0  # the slice bracket for log σ_ε, and for the hyperparameters, unconstrained
_START_SPREAD = 0.3  # of h and of the hyperparameters, relative to their priors'


class NoiseVolatility(Component):
    """h moves with θ; see ``gibbs/noise_volatility.py``."""

    spread: Any  # the scale of the standard deviation's prior
    phi_a: Any
    phi_b: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        priors, is_on = inputs.priors, inputs.model.stochastic_volatility
        return cls(priors.noise_spread, priors.phi_a, priors.phi_b) if is_on else None

    def hyperparameters(self) -> list[Parameter]:
        persistence = Parameter("phi_noise", (), Interval(-1.0, 1.0))
        return [Parameter("sigma_noise", (), Positive()), persistence]

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(NOISE_VOLATILITY, ("place", "season")), *self.hyperparameters()]

    def transition(self, position: Position, data: Data) -> Transition:
        """For series of the shape (places, seasons, 1)."""
        phi = position["phi_noise"]
        return Transition.of(
            [phi[None]], position["sigma_noise"] * jnp.sqrt(1 - phi**2), data.active
        )

    def log_hyperprior(self, position: Position) -> Array:
        phi = position["phi_noise"]
        density = (self.phi_a - 1) * jnp.log1p(phi) + (self.phi_b - 1) * jnp.log1p(-phi)
        return density - (position["sigma_noise"] / self.spread) ** 2 / 2

    def log_priors(self, position: Position, data: Data) -> Float[Array, " P"]:
        """Of each place's h."""
        transition = self.transition(position, data)
        squares = transition.innovations(position[NOISE_VOLATILITY][..., None]) ** 2
        seasons = jnp.log(transition.precision) - transition.precision * squares
        return (data.active[None] * seasons[..., 0]).sum(axis=1) / 2

    def log_prior(self, position: Position, problem: Problem) -> Array:
        return self.log_hyperprior(position) + self.log_priors(position, problem.data).sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        scale, unit = rng.normal(0, self.spread, count), rng.beta(self.phi_a, self.phi_b, count)
        return {"sigma_noise": np.abs(scale), "phi_noise": 2 * unit - 1}

    def step(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        before: np.ndarray | None,
    ) -> np.ndarray:
        """A season's values, (..., places), from those of the season before if there is one."""
        phi, spread = draws["phi_noise"][..., None], draws["sigma_noise"][..., None]
        return step_volatility(NOISE_VOLATILITY, phi, spread, rng, draws, season, before)

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        scale = self.spread / 2 * jnp.exp(_START_SPREAD * noise.normal())
        values = _START_SPREAD * scale * noise.normal(problem.shape(self.parameters()[0]))
        return {NOISE_VOLATILITY: values, "sigma_noise": scale, "phi_noise": noise.uniform() - 0.2}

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
            prior = problem.one(WhiteNoise).log_prior_of_log(log_scale)
            return prior + self.log_priors(position | lowered(log_scale), data)

        log_scale, found = slice_step(noise, log_density, present, _WIDTH)
        return state.moved(lowered(log_scale) | {"sigma_eps": jnp.exp(log_scale)}), found
