"""An autoregression of coefficients with t innovations. Of order one, the paper's equation (far).

    x_i = φ x_{i-1} + σ t_ν,    and the first season's innovation is divided by √(1 - φ²)

In a higher order φ is the first partial autocorrelation; see ``transition.py``. Given a weight
ξ ~ Gamma(ν/2, ν/2), an innovation is N(0, σ²/ξ).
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
from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, unless_fixed
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.state import Info, State, combine
from jaxfts.model.terms import CoefficientTerm
from jaxfts.model.transition import Transition, lag_coefficients, regressed
from jaxfts.numerics.kalman import previous
from jaxfts.numerics.linear_algebra import block_diagonal
from jaxfts.numerics.special import log1p, log_gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step

_PERSISTENCE_WIDTH = 1.5  # the slice bracket for a partial autocorrelation, of its range of 2


def order_of(inputs: Inputs) -> dict[str, Any]:
    """The fields of a series that has the model's ``ar_order``. Order 0 is 1, with φ held at 0."""
    order = inputs.model.ar_order
    if order > 1:
        return {"order": order, "lag_shape": inputs.priors.lag_shape}
    return {"fixed": 0.0} if order == 0 else {}


def log_student(squares: Array, count: Array, nu: Array) -> Array:
    """Σ log t_ν(x), up to a constant, from x² for ``count`` values and zero for any others."""
    constant = log_gamma((nu + 1) / 2) - log_gamma(nu / 2) - jnp.log(nu) / 2
    return count * constant - (nu + 1) / 2 * log1p(squares.ravel() / nu).sum()


class Series(Component):
    """S series for each factor that share a φ and a σ. (φ + 1)/2 ~ Beta(phi_a, phi_b).

    A later partial autocorrelation has ``lag_shape`` for both of those.
    """

    name: ClassVar[str]  # of the parameter that holds the series
    persistence: ClassVar[str]  # of φ
    scale: ClassVar[str]  # of σ
    is_shared: ClassVar[bool]  # by the places, or else each has its own
    phi_a: Any
    phi_b: Any
    fixed: Any = eqx.field(default=None, kw_only=True)  # φ, if the model holds it
    order: int = eqx.field(default=1, kw_only=True, static=True)
    lag_shape: Any = eqx.field(default=None, kw_only=True)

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
        support = Interval(-1.0, 1.0)
        first = Parameter(self.persistence, ("factor",), unless_fixed(self.fixed, support))
        later = Parameter(self.later_lags, ("lag", "factor"), support)
        return [first, later] if self.order > 1 else [first]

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
        """With its precision before the weights ξ."""
        scale = position[self.scale][None, None] * self.ratios(position)
        return Transition.of(self.partials(position), scale, data.active)

    def squared_innovations(self, position: Position, problem: Problem) -> Float[Array, "S n K"]:
        """(η / σ)², and zero in padding."""
        transition = self.transition(position, problem.data)
        squares = transition.innovations(self.errors(position, problem)) ** 2
        return problem.data.active[None, :, None] * transition.precision * squares

    def _log_partial(self, value: Array, lag: int, places: int) -> Array:
        """Its prior, with a √(1 - value²) for each season that lacks the lag."""
        a, b = (self.phi_a, self.phi_b) if lag == 1 else (self.lag_shape, self.lag_shape)
        extra = lag * self.rows(places) / 2 - 1
        return (a + extra) * log1p(value) + (b + extra) * log1p(-value)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data, squares = problem.data, self.squared_innovations(position, problem)
        count = len(squares) * data.active.sum()
        density = log_student(squares, count * squares.shape[-1], position["nu"])
        density -= count * jnp.log(position[self.scale]).sum()
        partials = enumerate(self.partials(position), 1)
        return sum((self._log_partial(x, lag, data.places).sum() for lag, x in partials), density)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        factors = problem.sizes()["factor"]
        units = {self.persistence: rng.beta(self.phi_a, self.phi_b, (count, factors))}
        if self.order > 1:
            shape = count, self.order - 1, factors
            units[self.later_lags] = rng.beta(self.lag_shape, self.lag_shape, shape)
        return {name: 2 * unit - 1 for name, unit in units.items()}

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
        for lag in range(1 if self.fixed is None else 2, self.order + 1):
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
                Transition.of([*earlier, jnp.full_like(present, x), *later], 1.0, data.active)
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

    def precision_matrix(self, state: State, problem: Problem) -> Float[Array, "K S*n S*n"]:
        """Where the state has no weights ξ, they are taken as one."""
        transition = self.transition(state.position, problem.data)
        blocks = transition.weighted(state.tail_weights.get(self.name, 1)).precision_matrix()
        return block_diagonal(list(blocks))

    def in_season(self, draws: Draws, index: int) -> np.ndarray:
        """Its values in one of the data's seasons, (..., S, K)."""
        return draws[self.name][..., index, None, :]
