"""Named dimensions and aligned factors for a run's draws."""

from typing import Any

import numpy as np
import xarray as xr

from jaxfts.assembly.building import assemble
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.schema import Schema
from jaxfts.sampling.run import Run

_POSITION = "prior_position"  # where each factor stood in the shrinkage prior's order
_MATCHING_ROUNDS, _REFERENCE_DRAWS = 3, 500


def label(run: Run) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics."""
    schema, draws = schema_of(run), run.draws
    stats = {name: (["chain", "draw"], values) for name, values in run.stats.items()}
    if schema.learns_basis:
        size = np.square(draws["beta"]).mean(axis=-2)
        if run.data.places is not None:
            size = size.mean(axis=2)
        order, signs = match_factors(draws["basis"], size)
        draws = rearranged(draws, schema, order, signs)
        stats[_POSITION] = (["chain", "draw", "factor"], (order + 1).astype(np.int16))
    posterior = as_dataset(draws, schema)
    dims = (dim for dim in ("chain", "draw", "factor") if dim in posterior.dims)
    return posterior, xr.Dataset(stats, {dim: posterior[dim].values for dim in dims})


def schema_of(run: Run) -> Schema:
    return Schema.of(assemble(run.data, run.model, run.scaling), run.data)


def as_dataset(
    draws: Draws, schema: Schema, lead: tuple[str, ...] = ("chain", "draw")
) -> xr.Dataset:
    """Parameters in the model's order, with their coordinates."""
    variables = {k: ((*lead, *schema.dims(k)), draws[k]) for k in schema.parameters if k in draws}
    lengths = next(iter(draws.values())).shape
    coords: dict[str, Any] = dict(zip(lead, map(np.arange, lengths), strict=False))
    used = {"point", *(dim for dims, _ in variables.values() for dim in dims)}
    return xr.Dataset(variables, coords | {k: x for k, x in schema.coords.items() if k in used})


def unlabel(posterior: xr.Dataset, sample_stats: xr.Dataset, schema: Schema) -> tuple[Draws, Draws]:
    """The inverse of ``label``, up to the signs."""
    draws, stats = ({str(k): v.to_numpy() for k, v in d.items()} for d in (posterior, sample_stats))
    if _POSITION in stats:
        draws = rearranged(draws, schema, np.argsort(stats.pop(_POSITION), axis=-1))
    return draws, stats


def rearranged(
    draws: Draws, schema: Schema, order: np.ndarray, signs: np.ndarray | None = None
) -> Draws:
    arranged = dict(draws)
    for name, values in draws.items():
        if "factor" in schema.dims(name):
            middle = tuple(range(2, values.ndim - 1))
            arranged[name] = np.take_along_axis(values, np.expand_dims(order, middle), axis=-1)
            if signs is not None and schema.parameters[name].rotates:
                arranged[name] *= np.expand_dims(signs, middle)
    return arranged


def match_factors(basis: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's order and signs of factors that best match one set of reference shapes.

    The model leaves signs free and only leans towards an order, so raw draws of "factor 1" mix
    several shapes. The references are found by turns of matching and averaging, and numbered by
    ``size``. Nothing here depends on the raw signs, so a saved fit labels the same.
    """
    lead, (points, factors) = basis.shape[:2], basis.shape[2:]
    shapes, size = basis.reshape(-1, points, factors), size.reshape(-1, factors)
    if not len(shapes):
        return np.zeros((*lead, factors), int), np.ones((*lead, factors), basis.dtype)
    step = max(len(shapes) // _REFERENCE_DRAWS, 1)
    sample, size = shapes[::step], size[::step]
    order = np.argsort(-size, axis=1, kind="stable")
    for _ in range(_MATCHING_ROUNDS):
        ranking = np.argsort(-np.median(np.take_along_axis(size, order, 1), axis=0))
        sorted_shapes = np.take_along_axis(sample, order[:, None, ranking], 2).T
        reference = np.array([_leading_direction(each) for each in sorted_shapes])
        order = _greedy_match(reference @ sample)
    cosines = reference @ shapes
    order = _greedy_match(cosines)
    signs = np.where(np.take_along_axis(cosines, order[..., None], 2) < 0, -1, 1)
    return order.reshape(*lead, factors), signs.reshape(*lead, factors).astype(basis.dtype)


def _leading_direction(shapes: np.ndarray) -> np.ndarray:
    direction = np.linalg.eigh(shapes @ shapes.T)[1][:, -1]
    return direction * np.sign(direction[np.abs(direction).argmax()])


def _greedy_match(cosines: np.ndarray) -> np.ndarray:
    """Each reference in turn takes the nearest factor that is left, in every draw."""
    fit, order = np.abs(cosines), np.empty(cosines.shape[:-1], int)
    for k in range(cosines.shape[-1]):
        order[:, k] = fit[:, k].argmax(axis=1)
        fit[np.arange(len(fit)), :, order[:, k]] = -1
    return order
