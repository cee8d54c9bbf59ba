"""Effects that drift: in season i, predictor j has the effect α_jk + d_jki on factor k.

Each d_jk is a stationary AR(1) series with a long memory. Its innovations have the scale ω_j σ_η,k,
and ω_j ~ half-Cauchy(0, scale), so that an effect is all but constant unless the data object.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Beta, HalfCauchy, Prior
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State, combine
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.predictors.regression import Regression
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.series import SeriesTerm

RATIO = "drift_ratio"  # ω
_HELD_WIDTH, _CARRIED_WIDTH = 1.0, 4.0  # slice brackets for log ω: with d held, and with d / ω
_START_PERSISTENCE = 0.86  # the default prior's mean


class Drift(SeriesTerm):
    name, persistence, scale = "drift", "phi_drift", "sigma_eta"
    ratio_prior: Prior
    regression: Regression

    @classmethod
    def of(cls, inputs: Inputs, regression: Regression) -> Self:
        priors = inputs.priors
        persistence = inputs.prior(cls.persistence, Beta(priors.drift_a, priors.drift_b, -1.0))
        return cls(
            inputs.prior(RATIO, HalfCauchy(priors.drift_scale)), regression, prior=persistence
        )

    def parameters(self) -> Sequence[Parameter]:
        dims, unit = ("predictor", "season", "factor"), self.regression.units[:, None, None]
        drift = Parameter(self.name, dims, rotates=True, unit=unit)
        ratio = Parameter.with_prior(RATIO, self.ratio_prior, ("predictor",))
        return [drift, *super().parameters(), ratio]

    def rows(self, places: int) -> int:
        return len(self.regression.units)

    def ratios(self, position: Position) -> Float[Array, "p 1 1"]:
        return position[RATIO][:, None, None]

    def design(self, data: Data) -> Float[Array, "P n p*n"]:
        indicators = jnp.eye(data.seasons, dtype=data.counts.dtype)[None, :, None]
        columns = self.regression.predictors[..., None] * indicators
        return columns.reshape(data.places, data.seasons, -1)

    def share(self, position: Position, data: Data) -> Float[Array, "P n K"]:
        return self._shares(position).sum(axis=0)

    def _shares(self, position: Position) -> Float[Array, "p P n K"]:
        predictors = jnp.moveaxis(self.regression.predictors, 2, 0)
        return predictors[..., None] * position[self.name][:, None]

    def log_prior(self, position: Position, problem: Problem) -> Array:
        count = problem.data.active.sum() * problem.sizes()["factor"]
        density = self.ratio_prior.log_density(position[RATIO]).sum()
        return (
            density - count * jnp.log(position[RATIO]).sum() + super().log_prior(position, problem)
        )

    def drawn_scales(self, draws: Draws) -> np.ndarray:
        return (draws[RATIO] / self.regression.units)[..., None] * super().drawn_scales(draws)

    def sampled(self, draws: Draws, index: int) -> np.ndarray:
        return draws[self.name][..., index, :]

    def effect(self, values: np.ndarray, season: Season) -> np.ndarray:
        return self.regression.step({self.regression.name: values}, season)

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        ratio = getattr(self.ratio_prior, "scale", 1.0) * jnp.exp(
            noise.normal(self.regression.units.shape)
        )
        scales = ratio[:, None, None] * position[self.scale][None, None]
        drift = scales * noise.normal(problem.shape(self.parameters()[0]))
        phi = jnp.full_like(position[self.scale], _START_PERSISTENCE)
        return {self.name: drift, self.persistence: phi, RATIO: ratio}

    def update(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """φ; ω given the drift; and ω again, with the drift in proportion. All are slice steps."""
        state, info = super().update(noise, state, problem)
        position, present = state.position, jnp.log(state.position[RATIO])
        squares = state.tail_weights[self.name] * self.squared_innovations(position, problem)
        energy, count = squares.sum(axis=(1, 2)), problem.data.active.sum() * squares.shape[-1]

        def log_density(log_ratio: Array) -> Array:
            likelihood = -count * log_ratio - energy * jnp.exp(2 * (present - log_ratio)) / 2
            return self.ratio_prior.log_density_of_log(log_ratio) + likelihood

        log_ratio, found = slice_step(noise, log_density, present, _HELD_WIDTH)
        state, carried = self._rescale(noise, state.moved({RATIO: jnp.exp(log_ratio)}), problem)
        return state, combine(info, {"slice": found}, carried)

    def _rescale(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        """Each ω_j in turn, with d_j / ω_j and β held fixed. A faint drift would pin its scale."""
        position, own = state.position, problem.one(Autoregression)
        transition = own.transition(position, problem.data).weighted(state.tail_weights[own.name])
        weight = problem.data.active[None, :, None] * transition.precision
        errors = transition.innovations(own.errors(position, problem))
        factors, infos = [], []
        for ratio, share in zip(position[RATIO], self._shares(position), strict=True):
            column = transition.innovations(share)
            moments = ratio, (weight * column * errors).sum(), (weight * column**2).sum()

            def log_density(log_factor: Array, moments: tuple[Array, ...] = moments) -> Array:
                (ratio, slope, curvature), growth = moments, jnp.expm1(log_factor)
                prior = self.ratio_prior.log_density_of_log(jnp.log(ratio) + log_factor)
                return prior + growth * (slope - growth * curvature / 2)

            log_factor, found = slice_step(noise, log_density, 0 * ratio, _CARRIED_WIDTH)
            errors -= jnp.expm1(log_factor) * column
            factors.append(jnp.exp(log_factor))
            infos.append({"slice": found})
        factor = jnp.stack(factors)
        drift = position[self.name] * factor[:, None, None]
        return state.moved({RATIO: position[RATIO] * factor, self.name: drift}), combine(*infos)
