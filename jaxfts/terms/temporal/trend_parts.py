"""A part of the trend: a stationary autoregression of order one or two.

    x_t = φ(1 - ψ) x_{t-1} + ψ x_{t-2} + σ √((1 - φ²)(1 - ψ²)) t_ν

φ and ψ are the partial autocorrelations, and σ is the scale of x itself. Of order one, ψ is zero.
The first value is σ t_ν, and the second follows from it as if ψ were zero. In a place's own part, σ
is multiplied by exp v, where v is its volatility. With waves, σ is also multiplied by
exp(a cos + b sin) of the point's place in its season.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.model.blocks.process import Process
from jaxfts.model.blocks.transition import Transition, lag_coefficients
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.random.noise import Noise

VOLATILITY = "volatility"  # v
KINDS = "sigma", "phi", "psi", "cos", "sin"  # the hyperparameters, whose names end in the part's
_START_SPREAD = 0.2  # of the hyperparameters, about their prior's centre


class TrendPart(Process):
    """A subclass names the part, and gives its order and its innovations' degrees of freedom.

    Attributes:
        priors: of σ and φ, and then of any ψ, a and b.
        waves: the cosine and sine, (2, points); or None.
    """

    priors: tuple[Prior, ...]
    waves: Any = None

    def hyperparameters(self) -> list[Parameter]:
        pairs = zip(KINDS, self.priors, strict=False)
        return [Parameter.with_prior(f"{kind}_{self.name}", prior) for kind, prior in pairs]

    def typical_size(self, position: Position, data: Data) -> Array:
        return position[f"sigma_{self.name}"]

    def _partials(self, named: dict[str, Any]) -> list[Any]:
        return [named[f"{kind}_{self.name}"] for kind in ("phi", "psi")[: self.order]]

    def innovation_variance(self, named: dict[str, Any]) -> Any:
        """Before its volatility, its waves and its ξ."""
        unexplained = math.prod(1 - each**2 for each in self._partials(named))
        return named[f"sigma_{self.name}"] ** 2 * unexplained

    def _swing(self, named: dict[str, Any]) -> Any:
        """a cos + b sin, along a last axis of points."""
        cos, sin = (named[f"{kind}_{self.name}"][..., None] for kind in ("cos", "sin"))
        return cos * self.waves[0] + sin * self.waves[1]

    def transition(self, position: Position, data: Data) -> Transition:
        variance = self.innovation_variance(position)
        if not self.is_shared:
            variance = jnp.repeat(variance * jnp.exp(2 * position[VOLATILITY]), data.points, axis=1)
        if self.waves is not None:
            variance *= jnp.tile(jnp.exp(2 * self._swing(position)), data.seasons)[None]
        return Transition.stationary(self._partials(position), variance, data.active_cells[None])

    def ahead(
        self, draws: Draws, season: Season, present: dict[str, Any]
    ) -> tuple[Sequence[np.ndarray], np.ndarray]:
        known = np.arange(len(season.exists)) + self.order * (self.name in present)
        partials = [
            x[..., None, None] * (known > lag) for lag, x in enumerate(self._partials(draws))
        ]
        unexplained = math.prod(1 - each**2 for each in partials)
        scale = draws[f"sigma_{self.name}"][..., None, None] * np.sqrt(unexplained)
        if not self.is_shared:
            scale = scale * np.exp(present[VOLATILITY])[..., None]
        if self.waves is not None:
            scale = scale * np.exp(self._swing(draws))[..., None, :]
        return lag_coefficients(partials), scale

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        found = {self.name: jnp.zeros(problem.shape(self.parameters()[0]), noise.dtype)}
        for each, normal in zip(
            self.hyperparameters(), noise.normal((len(self.priors),)), strict=True
        ):
            centre = getattr(each.prior, "centre", 0.0)
            found[each.name] = each.support.constrain(centre + _START_SPREAD * normal)[0]
        return found
