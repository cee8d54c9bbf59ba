"""An AR(1) series of coefficients with t innovations: the paper's equation (far).

    x_i = φ x_{i-1} + σ t_ν,    and the first season's innovation is divided by √(1 - φ²)

Given a weight ξ ~ Gamma(ν/2, ν/2), an innovation is N(0, σ²/ξ).
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.data import Data
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, unless_fixed
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.state import Info, State
from jaxfts.numerics.kalman import previous
from jaxfts.numerics.special import log1p, log_gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_PERSISTENCE_WIDTH = 1.5  # the slice bracket for φ, of its range of 2


class Transition(NamedTuple):
    """x_i = phi_i x_{i-1} + η_i, where η_i has this precision before its weight ξ_i."""

    phi: Float[Array, "1 n K"]  # zero in the first season
    precision: Float[Array, "1 n K"]  # σ⁻², times 1 - φ² in the first season

    def innovations(self, errors: Float[Array, "S n K"]) -> Float[Array, "S n K"]:
        return errors - self.phi * previous(errors, axis=1)


def log_student(squares: Array, count: Array, nu: Array) -> Array:
    """Σ log t_ν(x), up to a constant, from x² for ``count`` values and zero for any others."""
    constant = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - jnp.log(nu) / 2
    return count * constant - (nu + 1) / 2 * log1p(squares.ravel() / nu).sum()


class Series(Component):
    """S series for each factor that share a φ and a σ. (φ + 1)/2 ~ Beta(phi_a, phi_b)."""

    has_moves = True
    name: ClassVar[str]  # of the parameter that holds the series
    persistence: ClassVar[str]  # of φ
    scale: ClassVar[str]  # of σ
    is_shared: ClassVar[bool]  # by the places, or else each has its own
    phi_a: Any
    phi_b: Any
    fixed: Any = eqx.field(default=None, kw_only=True)  # φ, if the model holds it

    def errors(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        raise NotImplementedError

    def rows(self, places: int) -> int:
        """S."""
        return 1 if self.is_shared else places

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter(self.persistence, ("factor",), unless_fixed(self.fixed, Interval(-1.0, 1.0)))
        ]

    def transition(self, position: Position, data: Data) -> Transition:
        """A padding season follows nothing and nothing follows it, so it affects nothing."""
        follows = previous(data.active)[None, :, None]
        phi, scale = position[self.persistence][None, None], position[self.scale][None, None]
        return Transition(phi * follows, (1 - (1 - follows) * phi**2) / scale**2)

    def squared_innovations(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        """(η / σ)², and zero in padding."""
        transition = self.transition(position, problem.data)
        squares = transition.innovations(self.errors(position, problem)) ** 2
        return problem.data.active[None, :, None] * transition.precision * squares

    def _log_persistence(self, phi: Array, places: int) -> Array:
        """φ's prior, with the √(1 - φ²) of each series' first season."""
        extra = self.rows(places) / 2 - 1
        return (self.phi_a + extra) * log1p(phi) + (self.phi_b + extra) * log1p(-phi)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data, squares = problem.data, self.squared_innovations(position, problem)
        count = len(squares) * data.active.sum()
        density = log_student(squares, count * squares.shape[-1], position["nu"])
        density -= count * jnp.log(position[self.scale]).sum()
        return density + self._log_persistence(position[self.persistence], data.places).sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        unit = rng.beta(self.phi_a, self.phi_b, (count, problem.sizes()["factor"]))
        return {self.persistence: 2 * unit - 1}

    def step(
        self, rng: np.random.Generator | None, draws: Draws, before: np.ndarray | None, places: int
    ) -> np.ndarray:
        """A season's values, (..., S, K), from those of the season before if there is one."""
        phi, scale = draws[self.persistence][..., None, :], draws[self.scale][..., None, :]
        shape = (*draws["nu"].shape, self.rows(places), phi.shape[-1])
        standard = (
            np.zeros(shape) if rng is None else rng.standard_t(draws["nu"][..., None, None], shape)
        )
        innovation = scale * standard
        return innovation / np.sqrt(1 - phi**2) if before is None else phi * before + innovation

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {self.persistence: 1.2 * noise.uniform((problem.sizes()["factor"],)) - 0.4}

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """φ | x, ξ, σ, by slice sampling; the stationary first season makes it non-Gaussian."""
        if self.fixed is not None:
            return state, {}
        position, data = state.position, problem.data
        errors, follows = self.errors(position, problem), previous(data.active)[None, :, None]
        lagged = previous(errors, axis=1) * follows
        weights = state.tail_weights[self.name] * data.active[None, :, None]
        precision = position[self.scale] ** -2
        cross = precision * (weights * lagged * errors).sum(axis=(0, 1))
        square = precision * (weights * (lagged**2 - (1 - follows) * errors**2)).sum(axis=(0, 1))

        def log_density(phi: Array) -> Array:
            return self._log_persistence(phi, data.places) + phi * (cross - phi * square / 2)

        phi, found = slice_step(noise, log_density, position[self.persistence], _PERSISTENCE_WIDTH)
        return state.moved({self.persistence: phi}), {"slice": found}
