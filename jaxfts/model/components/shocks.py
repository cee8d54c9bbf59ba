"""With several places, rare shocks that hit them all at one point, as a holiday does to reporting.

Without them, many places' agreement on one odd week bends the whole season's shared curve. A cell
has a shock at a rate that is Beta(a, b), and the shock is N(0, scale²).
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Float
from scipy.ndimage import median_filter

from jaxfts.model.data import Data
from jaxfts.model.inputs import Inputs, Season
from jaxfts.model.laplace import Laplace
from jaxfts.model.parameters import Draws, Interval, Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.scaling import observed_mean, snap
from jaxfts.model.state import Info, State
from jaxfts.model.terms import CellTerm
from jaxfts.random.gamma import gamma
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_STEP = 2.4  # a random walk's best step, in conditional standard deviations
_MEDIAN_SPAN, _ODD = 5, 5.0  # a start has a shock where the data are this far from their median


class Shocks(CellTerm):
    has_moves = True
    a: Any
    b: Any
    scale: Any

    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        priors = inputs.priors
        if inputs.places == 1:
            return None
        return cls(priors.shock_a, priors.shock_b, priors.shock_scale)

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter("shock", ("cell",)), Parameter("shock_rate", (), Interval(0.0, 1.0))]

    def share(self, position: Position, data: Data) -> Float[Array, "1 cells"]:
        return position["shock"][None]

    def log_prior(self, position: Position, problem: Problem) -> Array:
        shock, rate = position["shock"], position["shock_rate"]
        log_on, log_off = jnp.log(rate), jnp.log1p(-rate)
        cells = jnp.where(shock == 0, log_off, log_on + norm.logpdf(shock, 0, self.scale))
        density = (self.a - 1) * log_on + (self.b - 1) * log_off
        return density + (problem.data.active_cells * cells).sum()

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return {"shock_rate": rng.beta(self.a, self.b, count)}

    def step(self, rng: np.random.Generator, draws: Draws, season: Season) -> np.ndarray:
        """The open season's are sampled with the rest, so a late place learns from the others."""
        if not season.is_new:
            return draws["shock"][..., season.index, None, :][..., season.exists]
        rate = draws["shock_rate"][..., None, None]
        size = (*rate.shape[:-1], int(season.exists.sum()))
        return rng.normal(0, self.scale, size) * (rng.random(size) < rate)

    def guess(self, curves: np.ndarray) -> Draws:
        """Where the places' mean leaves its running median.

        A chain that starts without such a shock bends a curve to it, and is slow to unbend it.
        """
        excess = curves - observed_mean(curves, (0, 1))
        common = observed_mean(excess - observed_mean(excess, 2), 0)[0]
        reported, shocks = np.isfinite(curves).any(axis=0), np.zeros(common.shape)
        for season, seen in enumerate(reported):
            line = common[season, seen]
            shocks[season, seen] = line - median_filter(line, _MEDIAN_SPAN, mode="mirror")
        usual = np.median(np.abs(np.diff(common[reported])))  # about one standard deviation
        return {"shock": snap(np.where(np.abs(shocks) > _ODD * usual, shocks, 0)).ravel()}

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        return {"shock": rough.guesses["shock"], "shock_rate": self.a / (self.a + self.b)}

    def move(
        self, noise: Noise, state: State, problem: Problem, laplace: Laplace
    ) -> tuple[State, Laplace, Info]:
        """Offer each shock a jump or a small step, with θ shifted along; then draw their rate.

        A jump goes to zero or to a draw from the prior of a shock's size, at even odds. It ignores
        the approximation, which is poor at just those points where a shock has yet to be found.
        """
        position, scale = state.position, self.scale
        old, rate = position["shock"][None], position["shock_rate"]
        active = problem.data.active_cells[None]
        weight, slope = (x.sum(0, keepdims=True) for x in (laplace.cells.weight, laplace.slope))
        kind, normal = noise.uniform(old.shape), noise.normal(old.shape)
        stepped = jnp.where(old == 0, 0, old + _STEP * normal * lax.rsqrt(weight + scale**-2))
        new = jnp.where(kind < 0.5, stepped, jnp.where(kind < 0.75, 0, scale * normal))

        def log_odds(shocks: Array) -> Array:
            return jnp.where(shocks == 0, 0, jnp.log(rate / (1 - rate)))

        jumped = log_odds(new) - log_odds(old)
        prior = jnp.where(kind < 0.5, (old**2 - new**2) / (2 * scale**2), jumped)
        change = new - old
        theta, moved = laplace.shifted(position["theta"], change)
        error = (moved.error - laplace.error).sum(axis=0, keepdims=True)
        acceptance = active * probability(prior + change * (slope - weight * change / 2) + error)
        taken = noise.uniform(old.shape) < acceptance
        proposed, present = (new, theta, *moved[1:]), (old, position["theta"], *laplace[1:])
        shocks, theta, slope, error = (
            jnp.where(taken, *pair) for pair in zip(proposed, present, strict=True)
        )

        count = (active * (shocks != 0)).sum()
        drawn = gamma(noise, jnp.stack([self.a + count, self.b + active.sum() - count]))
        changes = {"shock": shocks[0], "shock_rate": drawn[0] / drawn.sum(), "theta": theta}
        return state.moved(changes), Laplace(laplace.cells, slope, error), {"shocks": acceptance}
