"""A sparse effect: in each cell it is zero, or at some small rate it is N(0, scale²)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.ndimage import median_filter

from jaxfts.model.blocks.gaussian import NoiseBlock
from jaxfts.model.charts import Offer, Stage
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import snap
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Beta, Prior
from jaxfts.model.problem import Problem, RoughFit, Site
from jaxfts.model.state import Info, State
from jaxfts.numerics.special import log1p
from jaxfts.random.gamma import gamma
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.sparse.mixture import NormalOrZero, sparse_chart

_STEP = 2.4  # a random walk's best step, in conditional standard deviations
_LOG_RATE_WIDTH = 2.0  # the slice bracket
_MEDIAN_SPAN, _ODD = 5, 5.0  # a start has an effect where the data are this far from their median


def odd_points(curves: np.ndarray) -> np.ndarray:
    """Where one series, (seasons, points) with NaN, is far from its running median, and how far.

    A chain that starts without such an effect bends a curve to it, and is slow to unbend it.
    """
    reported, effects = np.isfinite(curves), np.zeros(curves.shape)
    if reported.sum() < _MEDIAN_SPAN:
        return effects.ravel()
    for season, seen in enumerate(reported):
        line = curves[season, seen]
        effects[season, seen] = line - median_filter(line, _MEDIAN_SPAN, mode="mirror")
    usual = np.median(np.abs(np.diff(curves[reported])))  # about one standard deviation
    return snap(np.where(np.abs(effects) > _ODD * usual, effects, 0)).ravel()


class SparseEffect(NoiseBlock):
    """Given where it is not zero, it is white noise."""

    rate_prior: Prior
    scale: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        a, b, scale = (getattr(inputs.priors, f"{cls.name}_{x}") for x in ("a", "b", "scale"))
        return cls(inputs.prior(f"{cls.name}_rate", Beta(a, b)), scale)

    @property
    def rate(self) -> str:
        """The name of the rate."""
        return f"{self.name}_rate"

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, self.dims()), Parameter.with_prior(self.rate, self.rate_prior)]

    def variance(self, position: Position, data: Data) -> Float[Array, "S cells"]:
        return jnp.where(self.share(position, data) == 0, 0, self.scale**2)

    def typical_size(self, position: Position, data: Data) -> Array:
        return self.scale

    def log_priors(self, effects: Array, rate: Array) -> Array:
        """Of each cell's value."""
        return NormalOrZero(rate, self.scale, effects.shape).log_density(effects)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        cells = self.log_priors(self.share(position, problem.data), position[self.rate])
        return (
            super().log_prior(position, problem) + (problem.data.active_cells[None] * cells).sum()
        )

    def sample_seasons(self, site: Site, position: Position, problem: Problem) -> None:
        shape = problem.shape(self.parameters()[0])
        site(self.name, NormalOrZero(position[self.rate], self.scale, shape))

    def charts(self, problem: Problem) -> list[Offer]:
        """A shared effect takes each place's own for noise.

        Else one place's outlier would pass for a sure shock, and much of the posterior would lie on
        a stretch too narrow for any step.
        """
        later = [x for x in problem.all(SparseEffect) if self.is_shared and not x.is_shared]
        stage = Stage.SHARED_WHITE if self.is_shared else Stage.WHITE
        return [Offer(self.name, stage, [self.name], partial(sparse_chart, self, later))]

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        """The open season's are sampled with the rest, so a late place learns from the others."""
        if not season.is_new:
            return self.in_season(draws, season)[..., season.exists]
        assert rng is not None
        rate, rows = draws[self.rate], 1 if self.is_shared else len(season.exposure)
        size = (*rate.shape, rows, int(season.exists.sum()))
        return rng.normal(0, self.scale, size) * (rng.random(size) < rate[..., None, None])

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        prior, rate = self.rate_prior, jnp.zeros((), noise.dtype)
        if isinstance(prior, Beta):  # any other has a start of its own
            rate = prior.a / (prior.a + prior.b)
        return {self.name: rough.guesses[self.name], self.rate: rate}

    def move(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Offer each cell a jump or a small step, with θ shifted along; then draw the rate.

        A jump goes to zero or to a draw from the prior of an effect's size, at even odds. It
        ignores the approximation, which is poor at just those points where an effect has yet to be
        found.
        """
        position, scale = state.position, self.scale
        old, rate = self.share(position, problem.data), position[self.rate]
        active = jnp.broadcast_to(problem.data.active_cells[None], old.shape)
        weight, slope = self.pooled(laplace.cells.weight), self.pooled(laplace.slope)
        kind, normal = noise.uniform(old.shape), noise.normal(old.shape)
        stepped = jnp.where(old == 0, 0, old + _STEP * normal * lax.rsqrt(weight + scale**-2))
        new = jnp.where(kind < 0.5, stepped, jnp.where(kind < 0.75, 0, scale * normal))

        def log_odds(effects: Array) -> Array:
            return jnp.where(effects == 0, 0, jnp.log(rate / (1 - rate)))

        jumped = log_odds(new) - log_odds(old)
        prior = jnp.where(kind < 0.5, (old**2 - new**2) / (2 * scale**2), jumped)
        change = new - old
        theta, moved = laplace.shifted(position["theta"], change)
        error = self.pooled(moved.error - laplace.error)
        acceptance = active * probability(prior + change * (slope - weight * change / 2) + error)
        taken = noise.uniform(old.shape) < acceptance
        proposed, present = (new, theta, *moved[1:]), (old, position["theta"], *laplace[1:])
        effects, theta, slope, error = (
            jnp.where(taken, *pair) for pair in zip(proposed, present, strict=True)
        )

        rate = self._draw_rate(noise, rate, (active * (effects != 0)).sum(), active.sum())
        changes = {self.name: effects.reshape(position[self.name].shape), "theta": theta}
        state = state.moved(changes | {self.rate: rate})
        return state, Laplace(laplace.cells, slope, error), {f"{self.name}s": acceptance}

    def _draw_rate(self, noise: Noise, rate: Array, count: Array, cells: Array) -> Array:
        """Given that so many of the cells have an effect."""
        if isinstance(prior := self.rate_prior, Beta):
            drawn = gamma(noise, jnp.stack([prior.a + count, prior.b + cells - count]))
            return drawn[0] / drawn.sum()

        def log_density(log_rate: Array) -> Array:
            likelihood = count * log_rate + (cells - count) * log1p(-jnp.exp(log_rate))
            return prior.log_density_of_log(log_rate) + likelihood

        return jnp.exp(slice_step(noise, log_density, jnp.log(rate), _LOG_RATE_WIDTH)[0])
