"""The coefficients' path into the future. Arrays here are (chain, draw, place, ...)."""

import numpy as np

from jaxfts.model.carry_over import CarryOver
from jaxfts.results.forecasts.seasons import Season, last_season
from jaxfts.results.posterior import Posterior


class Path:
    """Each draw's β, season by season: as sampled for the open one, and then stepped forward.

    β = regression + shared season effect + the place's own γ. The last two are AR(1), with t
    innovations. Without `rng` there are none, which gives the conditional mean.
    """

    def __init__(self, posterior: Posterior, rng: np.random.Generator | None) -> None:
        self._posterior, self._rng, parameters = posterior, rng, posterior.draws
        self._carry = CarryOver.of(posterior.data, posterior.model, posterior.scaling)
        self._beta, self._shared = posterior.by_place("beta")[..., -1, :], np.zeros(1)
        if "season_effect" in parameters:
            self._shared = posterior.by_place("season_effect")[..., -1, :]
        last = last_season(posterior.data)
        self._carried = self._carry.history[:, -1] if self._carry else None
        self._own = self._beta - self._shared - self._regression(last)
        self.remember(last, last.values[:, last.exists])

    def curve(self, season: Season) -> np.ndarray:
        """offset + Σ_k f_k(τ) β_k for the next season in turn, at the points that exist in it."""
        posterior = self._posterior
        if season.is_new:
            self._own = self._step(self._own, "phi", "sigma_eta")
            if "season_effect" in posterior.draws:
                self._shared = self._step(self._shared, "phi_season", "sigma_season")
            self._beta = self._regression(season) + self._shared + self._own
        exposure = season.exposure[:, season.exists]
        offset = posterior.scaling.offset(exposure if posterior.data.places else exposure[0])
        return offset + self._beta @ posterior.draws["basis"].values.mT[..., season.exists]

    def remember(self, season: Season, counts: np.ndarray) -> None:
        """Carry a season's counts, reported or drawn, over to the next."""
        if self._carry:
            cells = np.full((*counts.shape[:-1], len(season.exists)), np.nan)
            cells[..., season.exists] = counts
            self._carried = self._carry.predictors(cells, season.exposure, season.trials)

    def _step(self, current: np.ndarray, persistence: str, scale: str) -> np.ndarray:
        posterior, parameters = self._posterior, self._posterior.draws
        if self._rng is None:
            return posterior.by_place(persistence) * current
        shock = self._rng.standard_t(parameters["nu"].values[..., None, None], current.shape)
        return posterior.by_place(persistence) * current + posterior.by_place(scale) * shock

    def _regression(self, season: Season) -> np.ndarray:
        """The part of β that does not wander: μ, the place's mean, and the predictors' effect."""
        posterior, parameters = self._posterior, self._posterior.draws
        mean = posterior.by_place("mu")
        if "place_mean" in parameters:
            mean = mean + posterior.by_place("place_mean")
        if "alpha" in parameters:
            centred = season.predictors - self._posterior.scaling.predictor_centre
            mean = mean + centred @ parameters["alpha"].values
        if self._carried is not None:
            mean = mean + self._carried @ parameters["carry_over"].values
        return mean


def innovation_variances(posterior: Posterior, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """σ² (1 + φ² + ...) over `steps` seasons: of a place's own γ, and of the shared effect.

    Each is (chain, draw, factor), and leaves out the t's own variance.
    """

    def accumulated(persistence: str, scale: str) -> np.ndarray:
        decay = posterior.draws[persistence].values ** 2
        return posterior.draws[scale].values ** 2 * sum(decay**step for step in range(steps))

    own = accumulated("phi", "sigma_eta")
    if "season_effect" not in posterior.draws:
        return own, np.zeros_like(own)
    return own, accumulated("phi_season", "sigma_season")
