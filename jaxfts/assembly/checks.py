"""Refusals of what cannot be fitted, each with its cure, before anything long is compiled."""

import jax
import numpy as np

from jaxfts import terms
from jaxfts.assembly.building import (
    assemble,
    components_of,
    family_component,
    inputs_for,
    scaling_for,
)
from jaxfts.assembly.parts import family_class
from jaxfts.assembly.specification import (
    Model,
    applied_terms,
    family_name,
    given_parts,
    has_term,
    is_preset,
)
from jaxfts.data.curves import Curves
from jaxfts.model import Term
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.inputs.seasons import by_place
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.priors import Constant
from jaxfts.model.problem import Component, Problem
from jaxfts.model.user.component import Replacement, UserComponent
from jaxfts.model.user.description import Absent, name_of
from jaxfts.model.user.priors import naming
from jaxfts.terms.seasonal.zero import zero_season

_MIN_SEASONS = 3  # with fewer, a mean, a variance and a persistence cannot be told apart
_MIN_SEASONS_WITH_TREND = 2  # the forecast then rests on the trend, and hardly on those
# Results know these by name, whether or not a model has them.
_RESERVED = (
    *("chain", "draw", "counts", "jaxfts", "alpha", "delta", "drift", "place_mean", "volatility"),
    *("noise_volatility", "basis", "beta", "factor", "sigma_noise", "anchor"),
)


def check_fittable(data: Curves, model: Model, precision: str = "float64") -> None:
    """Raise an error that says what is needed, if this model cannot be fitted to these data."""
    if not isinstance(data, Curves):
        raise TypeError(
            f"data must be a jaxfts.Curves, not {type(data).__name__}; wrap a (seasons, points) "
            "array in jaxfts.Curves, or read a table with jaxfts.read_counts."
        )
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxfts.Model, not {type(model).__name__}.")
    for part in given_parts(model):
        if isinstance(part, Absent):
            part.refuse()
    check_family(data, model)
    seen = np.isfinite(data.values)
    for term in applied_terms(model, data, drops_season=False):  # a preset needs its history anyway
        if isinstance(term, terms.Seasonal):
            _check_history(data, term, has_term(model, terms.Trend))
    if not seen.any() or (data.integer and not data.values[seen].any()):
        raise ValueError(
            "Every observed count is zero, which says nothing of level or shape; give a series "
            "with at least one case."
        )
    family_class(model.family).check(data, precision)
    if data.predictors is not None:
        rows = data.predictors.reshape(-1, len(data.predictor_names))
        _check_regressors("predictor", rows, data.predictor_names, model, terms.Seasonal)
    if data.covariates is not None:
        rows, names = data.covariates[seen], data.covariate_names
        _check_regressors("covariate", rows, names, model, terms.Covariates)
    if not is_preset(model):
        _check_parts(data, model)


def _check_history(data: Curves, term: terms.Seasonal, has_trend: bool) -> None:
    least = _MIN_SEASONS_WITH_TREND if has_trend else _MIN_SEASONS
    if (seasons := int(by_place(np.isfinite(data.values)).any(axis=(0, 2)).sum())) < least:
        cure = ", or use `Model.surveillance()`" if seasons >= _MIN_SEASONS_WITH_TREND else ""
        raise ValueError(
            f"The data have counts in {seasons} season(s), and learning how seasons vary needs "
            f"at least {least}; give more history{cure}."
        )
    if seasons < (needed := least + term.ar_order - 1):
        raise ValueError(
            f"The data have counts in {seasons} seasons, and ar_order={term.ar_order} needs at "
            f"least {needed}; give more history, or use at most ar_order={seasons - least + 1}."
        )
    if term.drift and data.predictors is None:
        raise ValueError(
            "drift=True lets the predictors' effects change, and these data have no predictors; "
            "give them with Curves(..., predictors=...), or leave drift out."
        )


def _check_parts(data: Curves, model: Model) -> None:
    """Try the terms, family and priors that were given as objects on these data."""
    for part in given_parts(model):
        with naming(part, "check"):
            part.check(data)
    _check_names(data, model, scaling := scaling_for(data, model))
    problem = assemble(data, model, scaling)
    for each in problem.all(UserComponent):
        with jax.ensure_compile_time_eval():
            each.check_start(problem, data)
    _check_replaced(model, problem)


def _check_names(data: Curves, model: Model, scaling: Scaling) -> None:
    inputs = inputs_for(data, model, scaling)
    owners: list[tuple[str, Component]] = [
        (family_name(model), family_component(model.family, inputs))
    ]
    owners += [("the noise", Residual.of(inputs))]
    owners += [
        (name_of(x), each) for x in model.terms_for(data) for each in components_of(x, inputs)
    ]
    if scaling.drops_season:
        owners += [("the seasonal term", each) for each in zero_season(inputs)]
    taken = {"place", "season", "point", "cell"}.union(*(each.sizes() for _, each in owners))
    # The user's come last, so that an error names the class that the user can change.
    for owner, each in sorted(owners, key=lambda pair: isinstance(pair[1], UserComponent)):
        is_users = isinstance(each, UserComponent)
        for name in each.names():
            if name in taken or (is_users and (name in _RESERVED or name.startswith("z_"))):
                cure = "give it another name" if is_users else "list the term only once"
                raise ValueError(
                    f"{owner} has a parameter named {name!r}, which the model already uses; {cure}."
                )
            taken.add(name)


def _check_replaced(model: Model, problem: Problem) -> None:
    """Each value in ``fixed``, and each of the user's priors, must have found its parameter."""
    priors = {name: each.prior for name, each in problem.parameters().items()}
    for name in model.fixed or ():
        if not isinstance(priors.get(name), Constant):
            raise ValueError(f"The model has no {name} to fix; leave it out of fixed.")
    for name in model.priors.distributions.priors() if model.priors.distributions else ():
        if name in (model.fixed or ()):
            raise ValueError(f"{name} is fixed and has a prior as well; leave one of the two out.")
        if not isinstance(priors.get(name), Replacement):
            raise ValueError(
                f"The model has no scalar {name!r} whose prior can be replaced. For these data "
                f"they are {', '.join(_replaceable(problem))}."
            )


def _replaceable(problem: Problem) -> list[str]:
    shipped = (each for each in problem.components if not isinstance(each, UserComponent))
    own = (x for each in shipped for x in each.parameters() if x.prior)
    return [each.name for each in own if not isinstance(each.prior, Constant)]


def check_family(data: Curves, model: Model) -> None:
    """Counts need a family of counts, and real values one of their own."""
    if data.integer != family_class(model.family).integer:
        raise ValueError(
            f"The {family_name(model)} family is for real values, and these are counts; to take "
            "them as real, read or make the curves with `integer=False`."
            if data.integer
            else f"The {family_name(model)} family is for counts, and these values are real; use "
            '`family="normal"`.'
        )


def _check_regressors(
    kind: str, rows: np.ndarray, names: tuple[str, ...], model: Model, term: type[Term]
) -> None:
    if not has_term(model, term):
        raise ValueError(
            f"The data have {kind}s, and none of the model's terms uses them; add "
            f"jaxfts.terms.{term.__name__}() to terms, or use data.replace({kind}s=None)."
        )
    if (constant := np.ptp(rows, axis=0) <= 1e-12 * np.abs(rows).max(axis=0)).any():
        raise ValueError(
            f"The {kind} {names[constant.argmax()]!r} is constant, so its effect cannot be told "
            "from the mean; drop it."
        )
