"""A model, as an immutable value."""

import copy
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxfts import terms as shipped
from jaxfts.assembly.parts import FAMILIES, describe_part, restore_part
from jaxfts.data.curves import Curves
from jaxfts.model import Family, Priors, Term
from jaxfts.model.inputs.seasons import LONG_HISTORY, has_long_history
from jaxfts.model.interface import Part
from jaxfts.model.user.description import name_of
from jaxfts.terms.shipped import ShippedTerm, changed_fields, shown_setting

_SURVEILLANCE = "trend", "outliers", "late_reports"
_SWITCHES = *_SURVEILLANCE, "stochastic_volatility"
_SEASONAL = "factors", "basis", "ar_order", "carry_over", "drift"  # the arguments of that term
_SEASONAL_PRIORS = (
    *("phi", "nu", "phi_season", "phi_a", "phi_b", "nu_min", "nu_max", "season_spread"),
    *("shrinkage_shape", "shrinkage_rate", "effect_scale"),
)
# What may be fixed, and the values between which it must lie.
_FIXABLE = {"r": (0, math.inf), "sigma_eps": (0, math.inf), "phi": (-1, 1), "nu": (0, math.inf)}
# Stored studies know a model without these fields, so each is written only if not the default.
_OPTIONAL = (
    *_SWITCHES,
    *("drift", "fixed", "ar_order", "noise_max", "terms", "_terms", "distributions"),
    *("outlier_a", "outlier_b", "outlier_scale", "trend_scale", "trend_length", "covariate_scale"),
    *("lag_shape", "drift_scale", "drift_a", "drift_b", "noise_spread"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An integer-valued functional time series model: a family, and the terms of θ's mean.

    The terms are a preset that the arguments choose, or else a list of your own. Print the model
    to see them.

    Attributes:
        family: "negative_binomial", "poisson", "gaussian" or "binomial" for counts, "normal" for
            real values; or a ``Family``.
        factors: K, the number of seasonal shapes. By default 6, or fewer if a season is too short
            to carry 6, or as many as ``basis`` has columns.
        basis: known shapes, as a (points, factors) array. By default they are learned.
        priors: the hyperparameters; or a dict of NumPyro distributions for any scalar parameters.
        carry_over: with several places, whether each place's last season predicts its next. If
            True, its effects are held near zero in mid-season with under ten seasons of history;
            with "always", they never are.
        trend: whether to add a local trend. With under ten seasons of history it varies about one
            mean season, and there are seasonal shapes only for predictors or if an argument asks
            for them, by default three harmonics. With more history, its memory is short.
        outliers: whether a count may be an outlier, which says nothing of its neighbours.
        late_reports: whether to allow for revisions of the newest counts, as the data's
            ``releases`` show them. Without releases it does nothing.
        fixed: values at which to hold any of "r", "sigma_eps", "phi" and "nu", in place of their
            priors. Each is one number, for all places and factors.
        ar_order: how many earlier seasons the coefficients are regressed on; 0 for none. Above 1,
            "phi" is the first of their partial autocorrelations.
        drift: whether the predictors' effects may change from season to season.
        stochastic_volatility: whether σ_ε may change from season to season.
        terms: every term of θ's mean, in place of those that the other arguments choose.
    """

    family: str | Family = "negative_binomial"
    factors: int | None = None
    basis: ArrayLike | None = field(default=None, kw_only=True)
    priors: Priors = field(default_factory=Priors, kw_only=True)
    carry_over: bool | Literal["always"] = field(default=True, kw_only=True)
    trend: bool = field(default=False, kw_only=True)
    outliers: bool = field(default=False, kw_only=True)
    late_reports: bool = field(default=False, kw_only=True)
    fixed: Mapping[str, float] | None = field(default=None, kw_only=True)
    ar_order: int = field(default=1, kw_only=True)
    drift: bool = field(default=False, kw_only=True)
    stochastic_volatility: bool = field(default=False, kw_only=True)
    terms: Sequence[Term] | None = field(default=None, kw_only=True)
    _terms: tuple[Term, ...] = field(default=(), kw_only=True)  # added to the preset's

    def __post_init__(self) -> None:
        if isinstance(self.priors, Mapping):
            self._set(priors=Priors(distributions=self.priors))
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a jaxfts.Priors, not {type(self.priors).__name__}.")
        for name in _SWITCHES:
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        self._set(family=_checked_family(self.family))
        self._set(fixed=_checked_fixed(self.fixed, self.family), **vars(self._seasonal()))
        if self.ar_order == 0 and "phi" in (self.fixed or ()):
            raise ValueError("With ar_order=0 there is no phi to fix; leave one of the two out.")
        if self.terms is not None:
            if chosen := [name for name in changed_fields(self) if name in _SEASONAL + _SWITCHES]:
                raise ValueError(
                    f"terms is the whole list, so {chosen[-1]}= has no effect beside it; put what "
                    "it chooses in the list, from jaxfts.terms, or use Model(...).add(...)."
                )
            self._set(terms=_checked_terms(self.terms, "terms is a list of"))

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _seasonal(self) -> shipped.Seasonal:
        return shipped.Seasonal(**{name: getattr(self, name) for name in _SEASONAL})

    @classmethod
    def surveillance(
        cls, family: str | Family = "negative_binomial", factors: int | None = None, **options: Any
    ) -> Self:
        """For short or messy histories: ``Model`` with a trend, outliers and late reports."""
        defaults: dict[str, Any] = dict.fromkeys(_SURVEILLANCE, True)
        return cls(family, factors, **defaults | options)

    def add(self, *terms: Term) -> Self:
        """A new model with these terms as well: your own, or those of ``jaxfts.terms``."""
        added = _checked_terms(terms, "add takes")
        if self.terms is not None:
            return replace(self, terms=(*self.terms, *added))
        return replace(self, _terms=(*self._terms, *added))

    def terms_for(self, data: Curves) -> list[Term]:
        """The terms that play a part in a fit to these data. As ``terms``, they give that fit."""
        return applied_terms(self, data, drops_season(self, data))

    def __repr__(self) -> str:
        """The arguments that are not the defaults, and then the terms."""
        given = changed_fields(self)
        shown = [
            f"{k}={shown_setting(x)}" for k, x in given.items() if k not in ("terms", "_terms")
        ]
        lines = [f"Model({', '.join(shown)})", f"  family: {family_name(self)}"]
        short, long = listed_terms(self, False, _can_drop_season(self)), listed_terms(self, True)
        lists = {f"terms, with under {LONG_HISTORY} earlier seasons": short}
        lists[f"terms, with {LONG_HISTORY} or more"] = long
        for title, own in ({"terms": long} if short == long else lists).items():
            lines.append(f"  {title}: {[x for x in own if not getattr(x, '_needs', '')]}")
        lines += [
            f"  with {x._needs}: {x!r}" for x in long if isinstance(x, ShippedTerm) and x._needs
        ]
        return "\n".join(lines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and to_json(self) == to_json(other)

    def __hash__(self) -> int:
        return hash(to_json(self))


def applied_terms(model: Model, data: Curves, drops_season: bool) -> list[Term]:
    listed = listed_terms(model, has_long_history(data), drops_season)
    return [each for each in listed if not isinstance(each, ShippedTerm) or each._applies(data)]


def drops_season(model: Model, data: Curves) -> bool:
    """Whether a new fit's trend and mean season take the seasonal term's place."""
    return _can_drop_season(model) and data.predictors is None and not has_long_history(data)


def _can_drop_season(model: Model) -> bool:
    """Not if anything was asked of that term: an argument, a prior or a fixed value."""
    priors = model.priors.distributions.priors() if model.priors.distributions else ()
    asked = *changed_fields(model), *changed_fields(model.priors), *priors, *(model.fixed or ())
    has_own = any(isinstance(each, shipped.Seasonal) for each in model._terms)
    return model.trend and not has_own and {*_SEASONAL, *_SEASONAL_PRIORS}.isdisjoint(asked)


def listed_terms(model: Model, has_long_history: bool, drops_season: bool = False) -> list[Term]:
    """All the terms, whether or not the data call for them. These are the presets.

    With a short history a trend takes all that does not repeat, and no shapes are learned. With a
    long one the shapes forecast better, and it takes only what they leave, and for a while.
    """
    if model.terms is not None:
        listed = list(model.terms)
    else:
        seasonal, trend_leads = model._seasonal(), model.trend and not has_long_history
        if trend_leads and seasonal.basis is None:
            seasonal = replace(seasonal, basis="harmonics")
        preset = [
            (shipped.Harmonics() if drops_season else seasonal, True),
            (shipped.StochasticVolatility(), model.stochastic_volatility),
            (shipped.Covariates(), True),
            (shipped.Trend(short=not trend_leads), model.trend),
            (shipped.MeanSeason(), trend_leads),
            (shipped.Shocks(), True),
            (shipped.Outliers(), model.outliers),
            (shipped.LateReports(), model.late_reports),
        ]
        listed = [term for term, is_on in preset if is_on] + list(model._terms)
    has_level = any(
        isinstance(x, shipped.Seasonal | shipped.Harmonics | shipped.Level) for x in listed
    )
    return listed if has_level else [shipped.Level(), *listed]


def has_term(model: Model, kind: type[Term]) -> bool:
    return any(isinstance(each, kind) for each in listed_terms(model, False))


def stored_fields(values: Model | Priors) -> dict[str, Any]:
    pairs = ((each, getattr(values, each.name)) for each in fields(values))
    return {x.name: value for x, value in pairs if x.name not in _OPTIONAL or value != x.default}


def to_json(model: Model) -> str:
    basis = None if model.basis is None else np.asarray(model.basis).tolist()
    stored = stored_fields(model) | {"basis": basis, "priors": stored_fields(model.priors)}
    return json.dumps(stored, default=describe_part)


def from_json(text: str, outlines: Sequence[Any] = ()) -> Model:
    """``outlines`` has that of the structure of each of the user's terms, or None."""
    stored, each_outline = json.loads(text), iter(outlines)
    for owner, name in (stored, "family"), (stored["priors"], "distributions"):
        if isinstance(owner.get(name), dict):
            owner[name] = restore_part(owner[name], iter(()))
    for name in stored.keys() & {"terms", "_terms"}:
        stored[name] = tuple(restore_part(each, each_outline) for each in stored[name])
    return Model(**{**stored, "priors": Priors(**stored["priors"])})


def given_parts(model: Model) -> list[Any]:
    """The family, terms and priors that were given as objects, which earlier formats lack."""
    parts = model.family, *(model.terms or ()), *model._terms, model.priors.distributions
    return [each for each in parts if isinstance(each, Part)]


def is_preset(model: Model) -> bool:
    return model.terms is None and not given_parts(model)


def family_name(model: Model) -> str:
    return model.family if isinstance(model.family, str) else name_of(model.family)


def given_names(model: Model) -> list[str]:
    """Of the terms that were listed or added."""
    return [name_of(term) for term in (*(model.terms or ()), *model._terms)]


def _checked_family(family: Any) -> str | Family:
    if type(family) in FAMILIES.values():
        return family.name
    if not isinstance(family, Family) and family not in tuple(FAMILIES):
        raise ValueError(
            f"family must be one of {', '.join(FAMILIES)} (in Python, an instance of a "
            f"jaxfts.Family will do too); got {family!r}."
        )
    return copy.copy(family)


def _checked_terms(terms: Any, what: str) -> tuple[Term, ...]:
    for term in (terms := [terms] if isinstance(terms, Term | str | type) else list(terms)):
        if not isinstance(term, Term):
            cure = f"call it, as {term.__name__}()" if isinstance(term, type) else "subclass that"
            raise TypeError(f"{what} instances of jaxfts.Term, not {term!r}; {cure}.")
    return tuple(map(copy.copy, terms))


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
