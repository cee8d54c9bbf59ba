"""A term that is zero in most cells. A cell has a spike at a rate that is Beta(a, b), and the spike
is N(0, scale²).
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy.ndimage import median_filter

from jaxfts.model.data import Data
from jaxfts.model.inputs import Season
from jaxfts.model.laplace import Laplace
from jaxfts.model.parameters import Draws, Interval, Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.scaling import snap
from jaxfts.model.state import Info, State
from jaxfts.model.terms import CellNoise
from jaxfts.numerics.special import log, log1p
from jaxfts.random.gamma import gamma
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_STEP = 2.4  # a random walk's best step, in conditional standard deviations
_MEDIAN_SPAN, _ODD = 5, 5.0  # a start has a spike where the data are this far from their median


def odd_points(curves: np.ndarray) -> np.ndarray:
    """Where one series, (seasons, points) with NaN, is far from its running median, and how far.

    A chain that starts without such a spike bends a curve to it, and is slow to unbend it.
    """
    reported, spikes = np.isfinite(curves), np.zeros(curves.shape)
    if reported.sum() < _MEDIAN_SPAN:
        return spikes.ravel()
    for season, seen in enumerate(reported):
        line = curves[season, seen]
        spikes[season, seen] = line - median_filter(line, _MEDIAN_SPAN, mode="mirror")
    usual = np.median(np.abs(np.diff(curves[reported])))  # about one standard deviation
    return snap(np.where(np.abs(spikes) > _ODD * usual, spikes, 0)).ravel()


class Spikes(CellNoise):
    name: ClassVar[str]
    a: Any
    b: Any
    scale: Any

    @property
    def rate(self) -> str:
        """The name of the rate."""
        return f"{self.name}_rate"

    def parameters(self) -> Sequence[Parameter]:
        dims = ("cell",) if self.is_shared else ("place", "cell")
        return [Parameter(self.name, dims), Parameter(self.rate, (), Interval(0.0, 1.0))]

    def share(self, position: Position, data: Data) -> Float[Array, "S cells"]:
        return position[self.name][None] if self.is_shared else position[self.name]

    def normal(self, position: Position, data: Data) -> tuple[Array, Array]:
        spikes = self.share(position, data)
        return spikes, jnp.where(spikes == 0, 0, self.scale**2)

    def shifted(self, position: Position, change: Float[Array, "S cells"]) -> Position:
        return {self.name: position[self.name] + change.reshape(position[self.name].shape)}

    def log_priors(self, spikes: Array, rate: Array) -> Array:
        """Of each cell's value."""
        on = log(rate / (self.scale * math.sqrt(2 * math.pi))) - (spikes / self.scale) ** 2 / 2
        return jnp.where(spikes == 0, log1p(-rate), on)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data, rate = problem.data, position[self.rate]
        density = (self.a - 1) * jnp.log(rate) + (self.b - 1) * jnp.log1p(-rate)
        cells = self.log_priors(self.share(position, data), rate)
        return density + (data.active_cells[None] * cells).sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return {self.rate: rng.beta(self.a, self.b, count)}

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        """The open season's are sampled with the rest, so a late place learns from the others."""
        if not season.is_new:
            spikes = draws[self.name][..., season.index, :][..., season.exists]
            return spikes[..., None, :] if self.is_shared else spikes
        assert rng is not None
        rate, rows = draws[self.rate], 1 if self.is_shared else len(season.exposure)
        size = (*rate.shape, rows, int(season.exists.sum()))
        return rng.normal(0, self.scale, size) * (rng.random(size) < rate[..., None, None])

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {self.name: rough.guesses[self.name], self.rate: self.a / (self.a + self.b)}

    def move(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Offer each spike a jump or a small step, with θ shifted along; then draw their rate.

        A jump goes to zero or to a draw from the prior of a spike's size, at even odds. It ignores
        the approximation, which is poor at just those points where a spike has yet to be found.
        """
        position, scale = state.position, self.scale
        old, rate = self.share(position, problem.data), position[self.rate]
        active = jnp.broadcast_to(problem.data.active_cells[None], old.shape)
        weight, slope = self.pooled(laplace.cells.weight), self.pooled(laplace.slope)
        kind, normal = noise.uniform(old.shape), noise.normal(old.shape)
        stepped = jnp.where(old == 0, 0, old + _STEP * normal * lax.rsqrt(weight + scale**-2))
        new = jnp.where(kind < 0.5, stepped, jnp.where(kind < 0.75, 0, scale * normal))

        def log_odds(spikes: Array) -> Array:
            return jnp.where(spikes == 0, 0, jnp.log(rate / (1 - rate)))

        jumped = log_odds(new) - log_odds(old)
        prior = jnp.where(kind < 0.5, (old**2 - new**2) / (2 * scale**2), jumped)
        change = new - old
        theta, moved = laplace.shifted(position["theta"], change)
        error = self.pooled(moved.error - laplace.error)
        acceptance = active * probability(prior + change * (slope - weight * change / 2) + error)
        taken = noise.uniform(old.shape) < acceptance
        proposed, present = (new, theta, *moved[1:]), (old, position["theta"], *laplace[1:])
        spikes, theta, slope, error = (
            jnp.where(taken, *pair) for pair in zip(proposed, present, strict=True)
        )

        count = (active * (spikes != 0)).sum()
        drawn = gamma(noise, jnp.stack([self.a + count, self.b + active.sum() - count]))
        changes = {self.name: spikes.reshape(position[self.name].shape), "theta": theta}
        state = state.moved(changes | {self.rate: drawn[0] / drawn.sum()})
        return state, Laplace(laplace.cells, slope, error), {f"{self.name}s": acceptance}
