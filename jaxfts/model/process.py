"""A stationary autoregression from point to point, which runs through the ends of seasons.

    x_t = φ(1 - ψ) x_{t-1} + ψ x_{t-2} + σ √((1 - φ²)(1 - ψ²)) t_ν

φ and ψ are the partial autocorrelations, and σ is the scale of x itself. Of order one, ψ is zero.
The first value is σ t_ν, and the second follows from it as if ψ were zero. Given a weight
ξ ~ Gamma(ν/2, ν/2) an innovation is normal, with its variance divided by ξ. In a place's own
process, σ is multiplied by exp v: see ``components/volatility.py``. With waves, it is also
multiplied by exp(a cos + b sin) of the point's place in its season.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import expit

from jaxfts.model.data import Data
from jaxfts.model.inputs import Season
from jaxfts.model.parameters import Draws, Interval, Parameter, Position, Positive, Real
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State
from jaxfts.model.terms import CellTerm
from jaxfts.numerics.kalman import previous
from jaxfts.numerics.special import log, log1p
from jaxfts.random.noise import Noise

VOLATILITY = "volatility"
_START_SPREAD = 0.2  # of the hyperparameters, about their prior's centre


class Recursion(NamedTuple):
    """x_t = first_t x_{t-1} + second_t x_{t-2} + an innovation with this variance before its ξ."""

    first: Any
    second: Any
    variance: Any

    @classmethod
    def of(cls, scale: Any, phi: Any, psi: Any) -> "Recursion":
        return cls(phi * (1 - psi), psi, scale**2 * (1 - phi**2) * (1 - psi**2))

    def innovations(self, values: Float[Array, "S cells"]) -> Float[Array, "S cells"]:
        lagged = previous(values, axis=1)
        return values - self.first * lagged - self.second * previous(lagged, axis=1)


class Process(CellTerm):
    """Attributes:
    most: φ's upper bound.
    centre: of the independent priors of log σ, logit(φ / most), logit(1 + ψ), a and b, which are
        normal with a standard deviation of one.
    waves: that cosine and sine, (2, points); or None.
    """

    in_curve = True
    name: ClassVar[str]
    order: ClassVar[int]
    # ν: an odd number, so that ξ is a sum of exponential variates; or None for normal innovations.
    degrees: ClassVar[int | None]
    is_shared: ClassVar[bool]  # by the places, or else each has its own
    most: Any
    centre: Any
    waves: Any = None

    def hyperparameters(self) -> list[Parameter]:
        supports: dict[str, Real] = {"sigma": Positive(), "phi": Interval(0.0, self.most)}
        supports |= {"psi": Interval(-1.0, 0.0)} if self.order > 1 else {}
        supports |= {} if self.waves is None else dict.fromkeys(("cos", "sin"), Real())
        return [Parameter(f"{kind}_{self.name}", (), each) for kind, each in supports.items()]

    def parameters(self) -> Sequence[Parameter]:
        dims = ("cell",) if self.is_shared else ("place", "cell")
        return [Parameter(self.name, dims), *self.hyperparameters()]

    def share(self, position: Position, data: Data) -> Float[Array, "S cells"]:
        return jnp.atleast_2d(position[self.name])

    def free(self, position: Position) -> Array:
        """The hyperparameters on the scale of their normal priors."""
        return jnp.stack([x.support.unconstrain(position[x.name]) for x in self.hyperparameters()])

    def constrained(self, free: Array) -> Position:
        return {
            x.name: x.support.constrain(free[i])[0] for i, x in enumerate(self.hyperparameters())
        }

    def log_prior_of_free(self, free: Array) -> Array:
        return -((free - self.centre) ** 2).sum() / 2

    def _values(self, named: Any) -> tuple[Any, Any, Any]:
        """σ, φ and ψ."""
        scale, phi = named[f"sigma_{self.name}"], named[f"phi_{self.name}"]
        return scale, phi, named[f"psi_{self.name}"] if self.order > 1 else 0 * phi

    def _swing(self, named: Any, point: Any = slice(None)) -> Any:
        """a cos + b sin."""
        if self.waves is None:
            return 0.0
        return (
            named[f"cos_{self.name}"] * self.waves[0, point]
            + named[f"sin_{self.name}"] * self.waves[1, point]
        )

    def innovation_variance(self, draws: Draws) -> np.ndarray:
        """Before its volatility, its swing and its ξ."""
        return Recursion.of(*self._values(draws)).variance

    def recursion(self, position: Position, data: Data) -> Recursion:
        """For each cell. One of padding follows nothing, and nothing follows it."""
        scale, phi, psi = self._values(position)
        follows = previous(data.active_cells)[None]
        if not self.is_shared:
            scale = jnp.repeat(scale * jnp.exp(position[VOLATILITY]), data.points, axis=1)
        if self.waves is not None:
            scale *= jnp.tile(jnp.exp(self._swing(position)), data.seasons)[None]
        return Recursion.of(scale, phi * follows, psi * previous(follows, axis=1))

    def squared_innovations(self, position: Position, data: Data) -> Float[Array, "S cells"]:
        """Over their variance before ξ, and zero in padding."""
        recursion = self.recursion(position, data)
        squares = recursion.innovations(self.share(position, data)) ** 2
        return data.active_cells[None] / recursion.variance * squares

    def log_student(self, squares: Array) -> Array:
        if self.degrees is None:
            return -squares / 2
        return -(self.degrees + 1) / 2 * log1p(squares / self.degrees)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data, free = problem.data, self.free(position)
        spread = data.active_cells[None] * log(self.recursion(position, data).variance) / 2
        density = (self.log_student(self.squared_innovations(position, data)) - spread).sum()
        slopes = (x.support.constrain(free[i])[1] for i, x in enumerate(self.hyperparameters()))
        return density + self.log_prior_of_free(free) - sum(slopes)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        free = rng.normal(self.centre, 1, (count, len(self.centre))).T
        values = np.exp(free[0]), self.most * expit(free[1]), *(expit(free[2:3]) - 1), *free[3:]
        return {each.name: x for each, x in zip(self.hyperparameters(), values, strict=True)}

    def run(
        self,
        rng: np.random.Generator | None,
        draws: Draws,
        season: Season,
        before: np.ndarray | None = None,
        volatility: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """A season's values at all its points, (..., S, points), given those of the one before."""
        if not season.is_new:
            values = draws[self.name][..., season.index, :]
            return values[..., None, :] if self.is_shared else values
        scale, phi, psi = (each[..., None] for each in self._values(draws))
        scale = scale if self.is_shared else scale * np.exp(volatility)
        shape = len(season.exists), *scale.shape
        values = np.zeros(shape)
        if rng is not None:
            values = rng.standard_t(self.degrees, shape) if self.degrees else rng.normal(size=shape)
        older, last = (0.0, 0.0) if before is None else (before[..., -2], before[..., -1])
        for point in range(len(values)):
            lags = point if before is None else 2
            own = scale * np.exp(self._swing(draws, point))[..., None]
            first, second, variance = Recursion.of(own, phi * (lags > 0), psi * (lags > 1))
            values[point] = first * last + second * older + np.sqrt(variance) * values[point]
            older, last = last, values[point]
        return np.moveaxis(values, 0, -1)

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        assert not season.is_new, "a new season goes on from the last: see Path"
        return self.run(rng, draws, season)[..., season.exists]

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        free = self.centre + _START_SPREAD * noise.normal(self.centre.shape)
        zeros = jnp.zeros(problem.shape(self.parameters()[0]), noise.dtype)
        return {self.name: zeros} | self.constrained(free)

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """ξ ~ Gamma((ν + 1)/2, (ν + the squared innovation)/2). See also ``gibbs/trend.py``."""
        squares = self.squared_innovations(state.position, problem.data)
        weights = jnp.ones_like(squares)
        if self.degrees is not None:
            uniform = noise.uniform(((self.degrees + 1) // 2, *squares.shape))
            weights = -2 * log(uniform.prod(axis=0)) / (self.degrees + squares)
        return state.replace(tail_weights=state.tail_weights | {self.name: weights}), {}
