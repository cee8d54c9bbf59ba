"""The model and its priors, as immutable values."""

import copy
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from importlib import import_module
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.data.validation import whole_number
from jaxfts.model.families import FAMILIES
from jaxfts.model.general.interface import Family, Term

DEFAULT_FACTORS = 6  # the paper's K
DEFAULT_HARMONICS = 3  # a level, and one wave's size and timing
_SURVEILLANCE = "trend", "outliers", "late_reports"
_SWITCHES = *_SURVEILLANCE, "drift", "stochastic_volatility"
# What may be fixed, and the values between which it must lie.
_FIXABLE = {"r": (0, math.inf), "sigma_eps": (0, math.inf), "phi": (-1, 1), "nu": (0, math.inf)}
# Stored studies know a model without these fields, so each is written only if not the default.
_OPTIONAL = (
    *_SWITCHES,
    *("fixed", "ar_order", "noise_max", "_terms"),
    *("outlier_a", "outlier_b", "outlier_scale", "trend_scale", "trend_length", "covariate_scale"),
    *("lag_shape", "drift_scale", "drift_a", "drift_b", "noise_spread"),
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

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if name == "noise_max" and value is None:
                continue
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise ValueError(f"Priors.{name} must be a positive, finite number, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.nu_min >= self.nu_max:
            raise ValueError(f"Priors.nu_min ({self.nu_min}) must be below nu_max ({self.nu_max}).")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An integer-valued functional time series model.

    Attributes:
        family: "negative_binomial", "poisson", "gaussian" or "binomial" for counts, "normal" for
            real values; or a ``Family``.
        factors: K, the number of seasonal shapes. By default 6, or fewer if a season is too short
            to carry 6, or as many as ``basis`` has columns.
        basis: known shapes, as a (points, factors) array. By default they are learned.
        priors: the hyperparameters.
        carry_over: with several places, whether each place's last season predicts its next. If
            True, its effects are held near zero in mid-season with under ten seasons of history;
            with "always", they never are.
        trend: whether to add a local trend. With under ten seasons of history it varies about one
            mean season, and the default basis is three harmonics; with more, its memory is short.
        outliers: whether a count may be an outlier, which says nothing of its neighbours.
        late_reports: whether to allow for revisions of the newest counts, as the data's
            ``releases`` show them. Without releases it does nothing.
        fixed: values at which to hold any of "r", "sigma_eps", "phi" and "nu", in place of their
            priors. Each is one number, for all places and factors.
        ar_order: how many earlier seasons the coefficients are regressed on; 0 for none. Above 1,
            "phi" is the first of their partial autocorrelations.
        drift: whether the predictors' effects may change from season to season.
        stochastic_volatility: whether σ_ε may change from season to season.
    """

    family: str | Family = "negative_binomial"
    factors: int | None = None
    basis: ArrayLike | None = field(default=None, kw_only=True, repr=False)
    priors: Priors = field(default_factory=Priors, kw_only=True)
    carry_over: bool | Literal["always"] = field(default=True, kw_only=True)
    trend: bool = field(default=False, kw_only=True)
    outliers: bool = field(default=False, kw_only=True)
    late_reports: bool = field(default=False, kw_only=True)
    fixed: Mapping[str, float] | None = field(default=None, kw_only=True)
    ar_order: int = field(default=1, kw_only=True)
    drift: bool = field(default=False, kw_only=True)
    stochastic_volatility: bool = field(default=False, kw_only=True)
    _terms: tuple[Term, ...] = field(default=(), kw_only=True, repr=False)  # from ``add``

    def __post_init__(self) -> None:
        if isinstance(self.family, Family):
            object.__setattr__(self, "family", copy.copy(self.family))
        elif self.family not in tuple(FAMILIES):
            raise ValueError(
                f"family must be one of {', '.join(FAMILIES)} (in Python, an instance of a "
                f"jaxfts.Family will do too); got {self.family!r}."
            )
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a jaxfts.Priors, not {type(self.priors).__name__}.")
        if not isinstance(self.carry_over, bool) and self.carry_over != "always":
            raise TypeError(f'carry_over must be True, False or "always", not {self.carry_over!r}.')
        if self.factors is not None:
            object.__setattr__(self, "factors", whole_number("factors", self.factors, least=1))
        for name in _SWITCHES:
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        object.__setattr__(self, "fixed", _checked_fixed(self.fixed, self.family))
        object.__setattr__(self, "ar_order", whole_number("ar_order", self.ar_order, least=0))
        if self.ar_order == 0 and "phi" in (self.fixed or ()):
            raise ValueError("With ar_order=0 there is no phi to fix; leave one of the two out.")
        if self.basis is not None:
            basis = _checked_basis(self.basis, self.factors)
            object.__setattr__(self, "basis", basis)
            object.__setattr__(self, "factors", basis.shape[1])

    @classmethod
    def surveillance(
        cls, family: str | Family = "negative_binomial", factors: int | None = None, **options: Any
    ) -> Self:
        """For short or messy histories: ``Model`` with a trend, outliers and late reports."""
        defaults: dict[str, Any] = dict.fromkeys(_SURVEILLANCE, True)
        return cls(family, factors, **defaults | options)

    def add(self, *terms: Term) -> Self:
        """A new model with these terms as well: your own, or those of ``jaxfts.terms``."""
        for term in terms:
            if not isinstance(term, Term):
                cure = (
                    f"call it, as {term.__name__}()" if isinstance(term, type) else "subclass that"
                )
                raise TypeError(f"add takes instances of jaxfts.Term, not {term!r}; {cure}.")
        return replace(self, _terms=(*self._terms, *map(copy.copy, terms)))

    def __repr__(self) -> str:
        shown = ", ".join(f"{x.name}={getattr(self, x.name)!r}" for x in fields(self) if x.repr)
        return f"Model({shown})" + "".join(f".add({term!r})" for term in self._terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and to_json(self) == to_json(other)

    def __hash__(self) -> int:
        return hash(to_json(self))


def factor_count(model: Model, splines: int) -> int:
    """K, given L splines. A learned shape needs one free direction to move in, so K < L."""
    return model.factors or min(DEFAULT_FACTORS, splines - 1)


def stored_fields(values: Model | Priors) -> dict[str, Any]:
    pairs = ((each, getattr(values, each.name)) for each in fields(values))
    return {x.name: value for x, value in pairs if x.name not in _OPTIONAL or value != x.default}


def to_json(model: Model) -> str:
    basis = None if model.basis is None else np.asarray(model.basis).tolist()
    priors = stored_fields(model.priors)
    stored = stored_fields(model) | {"basis": basis, "priors": priors}
    return json.dumps(stored, default=lambda part: _description().describe(part))


def from_json(text: str) -> Model:
    stored = json.loads(text)
    if isinstance(stored["family"], dict):
        stored["family"] = _description().restore(stored["family"])
    terms = tuple(_description().restore(each) for each in stored.get("_terms", ()))
    return Model(**{**stored, "priors": Priors(**stored["priors"]), "_terms": terms})


def general_parts(model: Model) -> list[Any]:
    """Its family, unless that is given by name, and the terms that were added."""
    return [*([] if isinstance(model.family, str) else [model.family]), *model._terms]


def family_name(model: Model) -> str:
    return model.family if isinstance(model.family, str) else _description().name_of(model.family)


def added_names(model: Model) -> list[str]:
    return [_description().name_of(term) for term in model._terms]


def _description() -> Any:
    return import_module("jaxfts.model.general.description")  # only now, since it imports JAX


def _checked_fixed(given: Any, family: str | Family) -> dict[str, float] | None:
    """A copy in one order, so that equal models have the same JSON."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise TypeError(f'fixed must be a dict such as {{"r": 20}}, not {given!r}.')
    for name, value in given.items():
        if name not in _FIXABLE:
            raise ValueError(f"{name!r} cannot be fixed; choose from {', '.join(_FIXABLE)}.")
        low, high = _FIXABLE[name]
        if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
            raise ValueError(
                f"fixed[{name!r}] must be one number above {low} and below {high}, not {value!r}."
            )
    if "r" in given and family != "negative_binomial":
        raise ValueError(
            f'The {family} family has no r to fix; leave it out, or use "negative_binomial".'
        )
    return {name: float(given[name]) for name in _FIXABLE if name in given} or None


def _checked_basis(given: ArrayLike, factors: int | None) -> np.ndarray:
    basis = np.array(given, dtype=float)
    if basis.ndim != 2 or basis.size == 0:
        raise ValueError(f"basis must have the shape (points, factors), not {basis.shape}.")
    if not np.isfinite(basis).all():
        row, column = np.argwhere(~np.isfinite(basis))[0]
        raise ValueError(f"basis[{row}, {column}] is {basis[row, column]}; give finite values.")
    if factors not in (None, basis.shape[1]):
        raise ValueError(
            f"factors is {factors} but basis has {basis.shape[1]} columns; leave factors out."
        )
    if np.linalg.matrix_rank(basis) < basis.shape[1]:
        raise ValueError("The columns of basis are linearly dependent; drop the redundant ones.")
    basis.flags.writeable = False
    return basis
