"""The counts' distribution given θ's mean, in NumPy. Nothing that is not finite passes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.model.observation.family import Given, ObservationModel, finite
from jaxfts.model.parameters.parameter import Draws


def names_by_place(family: ObservationModel) -> list[str]:
    """The parameters of the counts' distribution of which each place has its own."""
    return ["sigma_eps", *(each.name for each in family.parameters() if "place" in each.dims)]


@dataclass(frozen=True)
class Predictive:
    """``linear`` is θ's mean. ε is not in it: ``draw`` draws ε, and the rest integrate it out."""

    family: ObservationModel
    given: Given

    @classmethod
    def of(
        cls,
        family: ObservationModel,
        draws: Draws,
        *,
        volatility: np.ndarray | None = None,
        exposure: ArrayLike = 1.0,
        trials: ArrayLike = np.nan,
        root_scale: ArrayLike = 1.0,
        origin: ArrayLike = 0.0,
    ) -> "Predictive":
        """An axis of points is added to the draws of σ_ε, and of the family's that are by place.

        With stochastic ``volatility``, σ_ε is multiplied by the exp of the season's draws of that.
        """
        parameters = {name: np.asarray(draws[name], float) for name in family.names()}
        parameters |= {k: np.asarray(draws[k], float)[..., None] for k in names_by_place(family)}
        if volatility is not None:
            parameters["sigma_eps"] = parameters["sigma_eps"] * np.exp(volatility)[..., None]
        cells = (np.asarray(each, float) for each in (exposure, trials, root_scale, origin))
        return cls(family, Given(parameters, *cells))

    def mean(self, linear: np.ndarray) -> np.ndarray:
        """E[Z | μ, σ_ε], the paper's point forecast for one posterior draw."""
        return finite(self.family.mean(finite(linear), self.given))

    def log_mean(self, linear: np.ndarray) -> np.ndarray:
        return self.family.log_mean(finite(linear), self.given)

    def draw(self, linear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw ε and then the counts, as floats, since a count may pass the largest integer."""
        theta = linear + self.given.noise_scale * rng.standard_normal(np.shape(linear))
        return finite(np.asarray(self.family.draw(rng, finite(theta), self.given), float))

    def draw_as_data(self, linear: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The same, but whole if the data are. The Gaussian family's draws are not."""
        drawn = self.draw(linear, rng)
        return np.rint(drawn) if self.family.integer else drawn

    def log_probability(self, linear: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return self.family.log_probability(counts, linear, self.given)
