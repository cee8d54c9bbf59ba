"""``Priors``: the numbers in the shipped terms' priors, and any that a user puts in their place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from jaxfts.model.interface import Part


class Distributions(Part):
    """A user's priors for shipped parameters. They are described and compiled as a term's are."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = dict(sorted(given.items()))

    @classmethod
    def of(cls, given: Any) -> "Distributions | None":
        if not isinstance(given, Mapping):
            raise TypeError(f'distributions must be a dict such as {{"r": prior}}, not {given!r}.')
        for name, prior in given.items():
            if not hasattr(prior, "log_prob") or prior.shape():
                raise TypeError(
                    f"The prior of {name!r} must be a NumPyro distribution of one number, not "
                    f"{prior!r}. A number goes in jaxfts.Priors(...), or in Model(fixed=...)."
                )
        return cls(given) if given else None

    def priors(self) -> Mapping[str, Any]:
        return self.given

    def __repr__(self) -> str:
        return (
            "{" + ", ".join(f"{k!r}: {type(x).__name__}(...)" for k, x in self.given.items()) + "}"
        )


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Hyperparameters, with the paper's values as defaults. Changing a number compiles nothing.

    Attributes:
        dispersion_scale, dispersion_max: r ~ half-Cauchy(0, scale), cut at max.
        noise_scale, noise_max: σ_ε ~ half-Cauchy(0, scale), cut at max if there is one.
        phi_a, phi_b: (φ_k + 1) / 2 ~ Beta(a, b).
        nu_min, nu_max: the innovations' degrees of freedom, ν ~ Uniform(min, max).
        shrinkage_shape, shrinkage_rate: each shape of a multiplicative gamma process (a_μ1, a_μ2,
            a_η1, a_η2) ~ Gamma(shape, rate).
        effect_scale: the horseshoe's global scale, λ_0 ~ half-Cauchy(0, effect_scale / √p).
        roughness_floor: bounds the smoothing parameters λ_k. The frame Ψ is uniform, tilted by
            ∏ (ψ_k'Ωψ_k + floor)^(-s), with Ω and s those of ``ThinPlate``. Equivalently
            λ_k | ψ_k ~ Gamma(s, (ψ_k'Ωψ_k + floor) / 2), which stays finite for a straight curve.
        season_spread: with several places, the log of the shared season effect's scale over σ_η,k
            is N(0, season_spread²).
        shock_a, shock_b, shock_scale: with several places, a point has a shock at a rate that is
            Beta(a, b), and the shock is N(0, scale²).
        outlier_a, outlier_b, outlier_scale: the same for an outlier, in one place.
        trend_scale: the prior median of the scale of a trend's smooth part.
        trend_length: and of its length scale, as a share of a season.
        covariate_scale: the effect of one standard deviation of a covariate is N(0, scale²).
        lag_shape: a later partial autocorrelation ρ has (ρ + 1) / 2 ~ Beta(shape, shape).
        drift_scale: the scale of a drift's innovations, over σ_η,k, is half-Cauchy(0, scale).
        drift_a, drift_b: as phi_a and phi_b, for a drift.
        noise_spread: with stochastic volatility, the standard deviation of log σ_ε over the seasons
            is half-normal, with this scale.
        distributions: NumPyro distributions by the names of scalar parameters, such as "r", in
            place of the priors above. A change of these compiles afresh.
    """

    dispersion_scale: float = 10.0
    dispersion_max: float = 1000.0
    noise_scale: float = 1.0
    noise_max: float | None = None
    phi_a: float = 5.0
    phi_b: float = 2.0
    nu_min: float = 2.0
    nu_max: float = 128.0
    shrinkage_shape: float = 2.0
    shrinkage_rate: float = 1.0
    effect_scale: float = 1.0
    roughness_floor: float = 1e-4
    season_spread: float = 1.0
    shock_a: float = 1.0
    shock_b: float = 50.0
    shock_scale: float = 1.0
    outlier_a: float = 1.0
    outlier_b: float = 100.0
    outlier_scale: float = 1.5
    trend_scale: float = 0.5
    trend_length: float = 0.1
    covariate_scale: float = 1.0
    lag_shape: float = 3.0
    drift_scale: float = 0.1
    drift_a: float = 20.0
    drift_b: float = 1.5
    noise_spread: float = 0.5
    distributions: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.distributions, Part | None):
            object.__setattr__(self, "distributions", Distributions.of(self.distributions))
        for name in (each.name for each in fields(self) if each.name != "distributions"):
            value = getattr(self, name)
            if name == "noise_max" and value is None:
                continue
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise ValueError(f"Priors.{name} must be a positive, finite number, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.nu_min >= self.nu_max:
            raise ValueError(f"Priors.nu_min ({self.nu_min}) must be below nu_max ({self.nu_max}).")
