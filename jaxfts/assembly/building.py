"""From a user's curves and ``Model`` to a ``Problem``."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxfts.assembly.parts import describe_part, family_class
from jaxfts.assembly.specification import Model, applied_terms, drops_season
from jaxfts.data.curves import Curves
from jaxfts.model import Family, Term
from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.inputs.seasons import by_place
from jaxfts.model.interface import overrides
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.priors import Constant, Prior
from jaxfts.model.parameters.supports import Real
from jaxfts.model.problem import Component, Problem
from jaxfts.model.user.blocks import DeclaredBlock, Outline, declared_block
from jaxfts.model.user.code import Code
from jaxfts.model.user.component import Replacement, UserComponent
from jaxfts.model.user.description import Absent
from jaxfts.model.user.term import GeneralTerm
from jaxfts.terms.seasonal.zero import zero_season
from jaxfts.terms.shipped import ShippedTerm

_SEASONS_STEP = 4
_FREE_CELLS = 250  # they add less to a run than a tenth of what compiling does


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
    return Scaling(
        level,
        root_scale,
        centre,
        scale,
        family.uses_exposure,
        origin=origin,
        drops_season=drops_season(model, curves),
    )


def inputs_for(curves: Curves, model: Model, scaling: Scaling, seasons: int = 0) -> Inputs:
    replaced: dict[str, Callable[[Real], Prior]] = {}
    if model.priors.distributions is not None:
        code = Code(model.priors.distributions)
        replaced = {name: partial(Replacement.within, code, name) for name in code.shapes}
    replaced |= {name: partial(_constant, value) for name, value in (model.fixed or {}).items()}
    padding = max(seasons - len(curves.seasons), 0)
    return Inputs(curves, model.priors, family_class(model.family), scaling, replaced, padding)


def _constant(value: float, limits: Real) -> Prior:
    return Constant(value)


def family_component(family: str | Family, inputs: Inputs) -> ObservationModel:
    kind = inputs.family
    return kind.of(inputs) if isinstance(family, str) else kind.of_family(family, inputs)


def components_of(term: Term, inputs: Inputs) -> list[Component]:
    if isinstance(term, ShippedTerm):
        return term._components(inputs)
    declares = term.outline if isinstance(term, Absent) else overrides(term, "structure")
    return [declared_block(term, inputs) if declares else GeneralTerm.of(term, inputs)]


def assemble(
    curves: Curves, model: Model, scaling: Scaling, precision: str = "float64", seasons: int = 0
) -> Problem:
    """A ``Problem`` with NumPy leaves, padded in front with inactive seasons up to ``seasons``."""
    inputs = inputs_for(curves, model, scaling, seasons)
    family = family_component(model.family, inputs)
    arrays: dict = {
        "counts": inputs.cells(family.observations(inputs)),
        "observed": inputs.cells(np.isfinite(curves.values)),
        "offset": inputs.cells(scaling.offset(curves.exposure)),
        "trials": inputs.cells(np.asarray(curves.trials)) if family.uses_trials else None,
        "active": np.arange(inputs.padding + len(curves.seasons)) >= inputs.padding,
    }
    terms = applied_terms(model, curves, scaling.drops_season)
    found = [each for term in terms for each in components_of(term, inputs)]
    if scaling.drops_season:
        found += zero_season(inputs)
    components = family, Residual.of(inputs), *sorted(found, key=lambda each: each.goes_last)
    arrays, components = jax.tree.map(lambda x: np.asarray(x, precision), (arrays, components))
    gaps = np.argsort(~inputs.cells(np.isnan(curves.values)), axis=None, kind="stable")
    arrays["gaps"] = gaps.astype("int32")
    return Problem(Data(**arrays), components)


def outlines(problem: Problem) -> list[Outline | None]:
    """For each of the user's terms, what a saved fit needs to open without its class."""
    own = (x for x in problem.all(UserComponent) if isinstance(x, CellTerm))
    users = (x for x in own if "home" not in describe_part(x.code.part))
    return [each.outline if isinstance(each, DeclaredBlock) else None for each in users]
