"""Where an earlier run's chains ended, laid over data that may since have changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from jaxfts.assembly import Model
from jaxfts.assembly.building import assemble
from jaxfts.assembly.specification import applied_terms, family_name
from jaxfts.data.curves import Curves
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Problem
from jaxfts.model.schema import Schema
from jaxfts.sampling.run import Run
from jaxfts.terms import Seasonal

_PADDING = "padding_"


@dataclass(frozen=True)
class Start:
    """Values by chain, in the sampler's shapes. What is absent or NaN starts afresh."""

    position: Draws
    tuning: Draws


def _tuning_schema(schema: Schema) -> Schema:
    return replace(schema, parameters=schema.tuning)


def saved_tuning(position: Draws, tuning: Draws, schema: Schema) -> Draws:
    """What a ``Run`` keeps of each chain beside its position.

    The tuning is cut to the data's own seasons. What lies in the padding is kept under names of
    its own, so that the chains can go on exactly as they were.
    """
    seasonal = _tuning_schema(schema)
    by_season = {k: x for k, x in tuning.items() if k in seasonal.parameters}
    padding = schema.padding_of(position) | seasonal.padding_of(by_season)
    real = seasonal.unpadded().for_sampler(seasonal.for_user(by_season))
    return tuning | real | {_PADDING + name: values for name, values in padding.items()}


def padded_seasons(run: Run) -> int:
    """How many seasons the run's chains have, padding included."""
    padding = run.tuning.get(_PADDING + "theta")
    return len(run.data.seasons) + (0 if padding is None else padding.shape[-2])


def saved_start(run: Run, schema: Schema) -> Start:
    """The inverse of ``saved_tuning``: the chains as they were."""
    padding = {k.removeprefix(_PADDING): x for k, x in run.tuning.items() if k.startswith(_PADDING)}
    tuning = run.tuning
    if padding:
        seasonal = _tuning_schema(schema)
        by_season = {k: x for k, x in tuning.items() if k in seasonal.parameters}
        tuning = tuning | seasonal.for_sampler(seasonal.unpadded().for_user(by_season), padding)
    return Start(schema.for_sampler(run.position, padding), tuning)


def warm_start(run: Run, curves: Curves, model: Model, problem: Problem, kernel: str) -> Start:
    """Seasons, places and predictors are matched by their labels."""
    earlier = assemble(run.data, run.model, run.scaling)
    old, new = Schema.of(earlier, run.data), Schema.of(problem, curves)
    _check_alike(run, old, new, curves, model)
    counts = _aligned("theta", run.data.values[None], old, new)[0]
    changed = (counts != curves.values) & ~np.isnan(curves.values)

    def matched(values: Mapping[str, np.ndarray], old: Schema, new: Schema) -> Draws:
        names = [x for x in values if x in new.parameters and old.dims(x) == new.dims(x)]
        aligned = {name: _aligned(name, values[name], old, new) for name in names}
        for name in aligned.keys() & {"theta", "anchor"}:
            aligned[name] = np.where(changed, np.nan, aligned[name])
        return new.for_sampler(aligned)

    position = problem.in_own_units(matched(earlier.in_users_units(run.position), old, new))
    if not kernel == run.settings.kernel == "fast":
        return Start(position, {})
    old, new = _tuning_schema(old), _tuning_schema(new)
    seasonal = old.for_user({k: x for k, x in run.tuning.items() if k in old.parameters})
    return Start(position, run.tuning | matched(seasonal, old, new))


def _aligned(name: str, values: np.ndarray, old: Schema, new: Schema) -> np.ndarray:
    dims = old.dims(name)
    labelled = xr.DataArray(values, {dim: old.coords[dim] for dim in dims}, ("chain", *dims))
    return labelled.reindex({dim: new.coords[dim] for dim in dims}).values


def _check_alike(run: Run, old: Schema, new: Schema, curves: Curves, model: Model) -> None:
    def shared(dim: str) -> bool:
        return bool(set(old.coords.get(dim, [None])) & set(new.coords.get(dim, [None])))

    same = {
        "another family": family_name(run.model) == family_name(model),
        "another number of factors": old.sizes.get("factor") == new.sizes.get("factor"),
        "another basis": np.array_equal(_basis(run.model, run.data), _basis(model, curves)),
        "other points in a season": np.array_equal(run.data.points, curves.points),
        "none of these seasons": shared("season"),
        "none of these places": shared("place"),
    }
    if different := [name for name, equal in same.items() if not equal]:
        raise ValueError(
            f"start is a fit with {' and '.join(different)}, so its chains cannot go on here; "
            "give a fit of the same model to earlier data, or leave start out."
        )


def _basis(model: Model, curves: Curves) -> Any:
    terms = applied_terms(model, curves, drops_season=False)
    return next((x.basis for x in terms if isinstance(x, Seasonal)), None)
