"""From a user's curves and ``Model`` to a ``Problem``, with refusals of what cannot be fitted."""

import jax
import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.components import COMPONENTS
from jaxfts.model.data import Data
from jaxfts.model.general.component import General
from jaxfts.model.general.description import Absent, name_of
from jaxfts.model.general.priors import naming
from jaxfts.model.general.term import GeneralTerm
from jaxfts.model.inputs import Inputs, by_place
from jaxfts.model.observation import family_class
from jaxfts.model.problem import Problem, resolve
from jaxfts.model.scaling import Scaling
from jaxfts.model.specification import Model, family_name, general_parts

_MIN_SEASONS = 3  # with fewer, a mean, a variance and a persistence cannot be told apart
_MIN_SEASONS_WITH_TREND = 2  # the forecast then rests on the trend, and hardly on those
_SEASONS_STEP = 4
# Results know these by name, whether or not a model has them.
_RESERVED = (
    *("chain", "draw", "counts", "jaxfts", "alpha", "delta", "drift", "place_mean", "volatility"),
    "noise_volatility",
)
_FREE_CELLS = 250  # they add less to a run than a tenth of what compiling does


def check_fittable(data: Curves, model: Model, precision: str = "float64") -> None:
    """Raise an error that says what is needed, if this model cannot be fitted to these data."""
    if not isinstance(data, Curves):
        raise TypeError(
            f"data must be a jaxfts.Curves, not {type(data).__name__}; wrap a (seasons, points) "
            "array in jaxfts.Curves, or read a table with jaxfts.read_counts."
        )
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxfts.Model, not {type(model).__name__}.")
    for part in general_parts(model):
        if isinstance(part, Absent):
            part.refuse()
    check_family(data, model)
    seen = np.isfinite(data.values)
    least = _MIN_SEASONS_WITH_TREND if model.trend else _MIN_SEASONS
    if (seasons := int(by_place(seen).any(axis=(0, 2)).sum())) < least:
        cure = ", or use `Model.surveillance()`" if seasons >= _MIN_SEASONS_WITH_TREND else ""
        raise ValueError(
            f"The data have counts in {seasons} season(s), and learning how seasons vary needs "
            f"at least {least}; give more history{cure}."
        )
    if seasons < (needed := least + model.ar_order - 1):
        raise ValueError(
            f"The data have counts in {seasons} seasons, and ar_order={model.ar_order} needs at "
            f"least {needed}; give more history, or use at most ar_order={seasons - least + 1}."
        )
    if model.drift and data.predictors is None:
        raise ValueError(
            "drift=True lets the predictors' effects change, and these data have no predictors; "
            "give them with Curves(..., predictors=...), or leave drift out."
        )
    if data.integer and not data.values[seen].any():
        raise ValueError(
            "Every observed count is zero, which says nothing of level or shape; give a series "
            "with at least one case."
        )
    family_class(model.family).check(data, precision)
    if data.predictors is not None:
        rows = data.predictors.reshape(-1, len(data.predictor_names))
        _check_varying("predictor", rows, data.predictor_names)
    if data.covariates is not None:
        _check_varying("covariate", data.covariates[seen], data.covariate_names)
    if general_parts(model):
        _check_general(data, model)


def _check_general(data: Curves, model: Model) -> None:
    """Try a user's terms and family on these data, before anything long is compiled."""
    for part in general_parts(model):
        with naming(part, "check"):
            part.check(data)
    problem = assemble(data, model, scaling_for(data, model))
    shipped = (x for x in problem.components if not isinstance(x, General))
    taken = {*_RESERVED, *problem.sizes(), *(name for each in shipped for name in each.names())}
    for each in problem.all(General):
        for name in each.names():
            if name in taken or name.startswith("z_"):
                raise ValueError(
                    f"{name_of(each.code.part)} has a parameter named {name!r}, which the model "
                    "already uses; give it another name."
                )
            taken.add(name)
        with jax.ensure_compile_time_eval():
            each.check_start(problem, data)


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


def _check_varying(kind: str, rows: np.ndarray, names: tuple[str, ...]) -> None:
    if (constant := np.ptp(rows, axis=0) <= 1e-12 * np.abs(rows).max(axis=0)).any():
        raise ValueError(
            f"The {kind} {names[constant.argmax()]!r} is constant, so its effect cannot be told "
            "from the mean; drop it."
        )


def rounded_seasons(curves: Curves) -> int:
    """The seasons to pad to, so that one more seldom compiles; unless padding would cost more."""
    seasons = len(curves.seasons)
    spare = -seasons % _SEASONS_STEP
    is_cheap = spare * curves.values.size <= _FREE_CELLS * seasons or spare <= seasons // 8
    return seasons + spare * is_cheap


def scaling_for(curves: Curves, model: Model) -> Scaling:
    family = family_class(model.family)
    linked = family.link(curves.values, curves.exposure, np.asarray(curves.trials, float))
    places = curves.values.shape[:-2]
    level, root_scale = (x.reshape(places) for x in family.centre_and_scale(by_place(linked)))
    centre = scale = np.zeros(0)
    if curves.predictors is not None:
        rows = curves.predictors.reshape(-1, curves.predictors.shape[-1])
        centre, scale = rows.mean(axis=0), rows.std(axis=0)
    origin = family.origin(by_place(linked)).reshape(places)
    return Scaling(level, root_scale, centre, scale, family.uses_exposure, origin=origin)


def assemble(
    curves: Curves, model: Model, scaling: Scaling, precision: str = "float64", seasons: int = 0
) -> Problem:
    """A ``Problem`` with NumPy leaves, padded in front with inactive seasons up to ``seasons``."""
    inputs = Inputs(curves, model, scaling, max(seasons - len(curves.seasons), 0))
    family = family_class(model.family).of(inputs)
    assert family is not None
    found = (resolve(f"jaxfts.model.components.{line}").of(inputs) for line in COMPONENTS)
    arrays: dict = {
        "counts": inputs.cells(family.observations(inputs)),
        "observed": inputs.cells(np.isfinite(curves.values)),
        "offset": inputs.cells(scaling.offset(curves.exposure)),
        "trials": inputs.cells(np.asarray(curves.trials)) if family.uses_trials else None,
        "active": np.arange(inputs.padding + len(curves.seasons)) >= inputs.padding,
    }
    added = (GeneralTerm.of_term(term, inputs) for term in model._terms)
    components = family, *(each for each in found if each is not None), *added
    arrays, components = jax.tree.map(lambda x: np.asarray(x, precision), (arrays, components))
    gaps = np.argsort(~inputs.cells(np.isnan(curves.values)), axis=None, kind="stable")
    arrays["gaps"] = gaps.astype("int32")
    return Problem(Data(**arrays), components)
