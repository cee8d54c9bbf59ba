"""An autoregression of coefficients with t innovations. Of order one, the paper's equation (far).

    x_i = φ x_{i-1} + σ t_ν,    and the first season's innovation is divided by √(1 - φ²)

In a higher order φ is the first partial autocorrelation; see ``blocks/transition.py``. Given a
weight ξ ~ Gamma(ν/2, ν/2), an innovation is N(0, σ²/ξ).
"""

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.blocks.gaussian import StateBlock, tiled
from jaxfts.model.blocks.transition import Autoregressive, Transition, lag_coefficients, regressed
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Beta, Constant, Prior
from jaxfts.model.problem import Component, Problem, RoughFit, Site
from jaxfts.model.state import Info, State, combine
from jaxfts.numerics.kalman import System
from jaxfts.numerics.linear_algebra import block_diagonal, diagonal
from jaxfts.numerics.recursion import previous
from jaxfts.numerics.special import log1p, log_gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.shapes.basis import curves
from jaxfts.terms.seasonal.weights.terms import CoefficientTerm

_PERSISTENCE_WIDTH = 1.5  # the slice bracket for a partial autocorrelation, of its range of 2


def persistence_of(inputs: Inputs, name: str, order: int) -> dict[str, Any]:
    """The fields of a series of this order. Order 0 is 1, with φ held at 0."""
    priors = inputs.priors
    first = inputs.prior(name, Beta(priors.phi_a, priors.phi_b, -1.0)) if order else Constant(0.0)
    later = inputs.prior(f"{name}_lag", Beta(priors.lag_shape, priors.lag_shape, -1.0))
    return {"prior": first} | ({"order": order, "lag_prior": later} if order > 1 else {})


def _stationary(partials: Sequence[Float[Array, " K"]], variance: Any, data: Data) -> Transition:
    each = [partial[None, None] for partial in partials]
    return Transition.stationary(each, variance, data.active[None, :, None])


def log_student(squares: Array, count: Array, nu: Array) -> Array:
    """Σ log t_ν(x), up to a constant, from x² for ``count`` values and zero for any others."""
    constant = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - jnp.log(nu) / 2
    return count * constant - (nu + 1) / 2 * log1p(squares.ravel() / nu).sum()


class Series(Component):
    """S series for each factor that share a φ and a σ.

    Attributes:
        prior, lag_prior: of φ, and of each later partial autocorrelation.
    """

    name: ClassVar[str]  # of the parameter that holds the series
    persistence: ClassVar[str]  # of φ
    scale: ClassVar[str]  # of σ
    is_shared: ClassVar[bool]  # by the places, or else each has its own
    prior: Prior = eqx.field(kw_only=True)
    order: int = eqx.field(default=1, kw_only=True, static=True)
    lag_prior: Any = eqx.field(default=None, kw_only=True)

    @property
    def later_lags(self) -> str:
        """The name of the partial autocorrelations past the first."""
        return f"{self.persistence}_lag"

    def errors(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        raise NotImplementedError

    def rows(self, places: int) -> int:
        """S."""
        return 1 if self.is_shared else places

    def sizes(self) -> dict[str, int]:
        return {"lag": self.order - 1} if self.order > 1 else {}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {dim: np.arange(2, self.order + 1) for dim in self.sizes()}

    def parameters(self) -> Sequence[Parameter]:
        first = Parameter.with_prior(self.persistence, self.prior, ("factor",))
        if self.order == 1:
            return [first]
        return [first, Parameter.with_prior(self.later_lags, self.lag_prior, ("lag", "factor"))]

    def partials(self, named: Position | Draws) -> list[Any]:
        """The partial autocorrelations, each (..., K)."""
        later = (named[self.later_lags][..., row, :] for row in range(self.order - 1))
        return [named[self.persistence], *later]

    def unexplained(self, named: Position | Draws, lags: int = 0) -> Any:
        """An innovation's variance over that of a value given so many before it, (..., K)."""
        return reduce(mul, [1 - each**2 for each in self.partials(named)[lags:]], 1.0)

    def ratios(self, position: Position) -> Float[Array, "S 1 1"] | float:
        """Of each series' scale to σ."""
        return 1.0

    def transition(self, position: Position, data: Data) -> Transition:
        """With its variance before the weights ξ."""
        scale = position[self.scale][None, None] * self.ratios(position)
        return _stationary(self.partials(position), scale**2, data)

    def squared_innovations(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        """(η / σ)², and zero in padding."""
        transition = self.transition(position, problem.data)
        squares = transition.innovations(self.errors(position, problem)) ** 2
        return problem.data.active[None, :, None] * transition.precision * squares

    def _log_partial(self, value: Array, lag: int, places: int) -> Array:
        """Its prior, with a √(1 - value²) for each season that lacks the lag."""
        prior = (self.prior if lag == 1 else self.lag_prior).log_density(value)
        return prior + lag * self.rows(places) / 2 * (log1p(value) + log1p(-value))

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data, squares = problem.data, self.squared_innovations(position, problem)
        count = len(squares) * data.active.sum()
        density = log_student(squares, count * squares.shape[-1], position["nu"])
        density -= count * jnp.log(position[self.scale]).sum()
        partials = enumerate(self.partials(position), 1)
        return sum((self._log_partial(x, lag, data.places).sum() for lag, x in partials), density)

    def prior_about(self, mean: Array, position: Position, data: Data) -> Prior:
        return Autoregressive(self.transition(position, data), mean, position["nu"])

    def drawn_scales(self, draws: Draws) -> np.ndarray:
        """Of the innovations, in the user's units; it broadcasts to (..., S, K)."""
        return draws[self.scale][..., None, :]

    def step(
        self, rng: np.random.Generator | None, draws: Draws, before: list[np.ndarray], places: int
    ) -> np.ndarray:
        """A season's values, (..., S, K), from those of any seasons before, the newest first."""
        partials = [each[..., None, :] for each in self.partials(draws)]
        shape = (*draws["nu"].shape, self.rows(places), partials[0].shape[-1])
        standard = (
            np.zeros(shape) if rng is None else rng.standard_t(draws["nu"][..., None, None], shape)
        )
        innovation = self.drawn_scales(draws) * standard
        if len(before) < self.order:
            innovation = innovation / np.sqrt(self.unexplained(draws, len(before)))[..., None, :]
        return regressed(lag_coefficients(partials[: len(before)]), before) + innovation

    def effect(self, values: np.ndarray, season: Season) -> np.ndarray:
        """What a season's values add to β; it broadcasts to (..., places, K)."""
        return values

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        factors = problem.sizes()["factor"]
        own = {self.persistence: 1.2 * noise.uniform((factors,)) - 0.4}
        if self.order > 1:
            own[self.later_lags] = 0.6 * noise.uniform((self.order - 1, factors)) - 0.3
        return own

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Each partial autocorrelation in turn, unless it is fixed."""
        infos = []
        for lag in range(2 if isinstance(self.prior, Constant) else 1, self.order + 1):
            state, found = self._update_partial(noise, state, problem, lag)
            infos.append({"slice": found})
        return state, combine(*infos)

    def _update_partial(
        self, noise: Noise, state: State, problem: Problem, lag: int
    ) -> tuple[State, Array]:
        """Given x, ξ and σ, by slice sampling; the stationary start makes it non-Gaussian."""
        position, data, partials = state.position, problem.data, self.partials(state.position)
        earlier, present, later = partials[: lag - 1], partials[lag - 1], partials[lag:]
        errors = self.errors(position, problem)
        follows = previous(data.active, by=lag)[None, :, None]
        lagged = previous(errors, axis=1) * follows
        weights = state.tail_weights[self.name] * data.active[None, :, None]
        weights, precision = weights / self.ratios(position) ** 2, position[self.scale] ** -2
        if self.order > 1:  # an innovation is linear in each partial autocorrelation
            without, whole = (
                _stationary([*earlier, jnp.full_like(present, x), *later], 1.0, data)
                for x in (0, 1)
            )
            lagged = without.innovations(errors) - whole.innovations(errors)
            errors, weights = without.innovations(errors), weights * without.precision
        cross = precision * (weights * lagged * errors).sum(axis=(0, 1))
        square = precision * (weights * (lagged**2 - (1 - follows) * errors**2)).sum(axis=(0, 1))

        def log_density(value: Array) -> Array:
            return self._log_partial(value, lag, data.places) + value * (cross - value * square / 2)

        drawn, found = slice_step(noise, log_density, present, _PERSISTENCE_WIDTH)
        if lag == 1:
            return state.moved({self.persistence: drawn}), found
        return state.moved({self.later_lags: jnp.stack([*earlier[1:], drawn, *later])}), found


class SeriesTerm(Series, CoefficientTerm):
    """Series that all the places share, and that are drawn with the other terms of β."""

    is_shared = True

    def errors(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        return position[self.name].reshape(-1, *position[self.name].shape[-2:])

    def values(self, position: Position) -> Float[Array, "S*n K"]:
        return position[self.name].reshape(-1, position[self.name].shape[-1])

    def sample_seasons(self, site: Site, position: Position, problem: Problem) -> None:
        data = problem.data
        shape = self.rows(data.places), data.seasons, problem.sizes()["factor"]
        site(self.name, self.prior_about(jnp.zeros(shape, data.counts.dtype), position, data))

    def precision_matrix(self, state: State, problem: Problem) -> Float[Array, "K S*n S*n"]:
        """Where the state has no weights ξ, they are taken as one."""
        transition = self.transition(state.position, problem.data)
        blocks = transition.weighted(state.tail_weights.get(self.name, 1)).precision_matrix()
        return block_diagonal(list(blocks))

    def sampled(self, draws: Draws, index: int) -> np.ndarray:
        """Its values in one of the data's seasons, (..., S, K)."""
        return draws[self.name][..., index, None, :]


class SeriesBlock(Series, StateBlock):
    """A series of β's own errors, or of those that the places share, as a state-space block.

    Its state has every factor's newest value, and then those of each earlier season.
    """

    is_seasonal = True

    def current(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        return self.errors(position, problem)

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "S cells"]:
        return curves(values, position["basis"])

    def shifted(self, position: Position, change: Float[Array, "S n K"]) -> Position:
        return super().shifted(position, change) | {"beta": position["beta"] + change}

    def system(self, state: State, problem: Problem) -> System:
        position, data = state.position, problem.data
        transition = self.transition(position, data).weighted(state.tail_weights[self.name])
        steps, variance, _ = transition.system()
        size = self.order * (factors := position["basis"].shape[1])
        steps = diagonal(steps[:, :, :, 0]).swapaxes(2, 3).reshape(-1, size, size)
        return System(
            _at_starts(steps, np.eye(size, dtype=steps.dtype)[None, None], data)[..., None],
            _at_starts(variance.swapaxes(2, 3).reshape(data.seasons, size, -1), 0, data),
            tiled(jnp.pad(position["basis"], ((0, 0), (0, size - factors))), data),
        )

    def disturbances(self, noise: Noise, shape: tuple[int, ...], data: Data) -> Array:
        return _at_starts(noise.normal((data.seasons, *shape[1:])), 0, data)

    def read(self, states: Float[Array, "cells d S"], position: Position, data: Data) -> Array:
        return states[:: data.points, : position["basis"].shape[1]].transpose(2, 0, 1)


def _at_starts(values: Array, otherwise: np.ndarray | float, data: Data) -> Array:
    """From an axis of seasons to one of cells, with each value at its season's first point."""
    is_first = (np.arange(data.points) == 0).reshape(1, -1, *[1] * (values.ndim - 1))
    return jnp.where(is_first, values[:, None], otherwise).reshape(-1, *values.shape[1:])
