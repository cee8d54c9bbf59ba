"""Named dimensions and aligned factors for a run's draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxfts.model.carry_over import PARTS

if TYPE_CHECKING:
    from jaxfts.sampling.run import Run

# In the order that a fit lists them. "place" is left out where the data have no places.
_DIMENSIONS = {
    "r": ("place",),
    "sigma_eps": ("place",),
    "basis": ("point", "factor"),
    "beta": ("place", "season", "factor"),
    "mu": ("factor",),
    "phi": ("factor",),
    "sigma_eta": ("factor",),
    "nu": (),
    "alpha": ("predictor", "factor"),
    "carry_over": ("part", "factor"),
    "place_mean": ("place", "factor"),
    "season_effect": ("season", "factor"),
    "shock": ("season", "point"),
    "shock_rate": (),
    "phi_season": ("factor",),
    "sigma_season": ("factor",),
    "sigma_place": ("factor",),
}
_SIGNED = ("basis", "beta", "mu", "alpha", "carry_over", "place_mean", "season_effect")
_POSITION = "prior_position"  # where each factor stood in the shrinkage prior's order
_MATCHING_ROUNDS, _REFERENCE_DRAWS = 3, 500


def label(run: "Run") -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics."""
    data, draws = run.data, run.draws
    stats = {name: (["chain", "draw"], values) for name, values in run.stats.items()}
    if run.model.basis is None:
        size = np.square(draws["beta"]).mean(axis=-2)
        if data.places is not None:
            size = size.mean(axis=2)
        order, signs = match_factors(draws["basis"], size)
        draws = _rearranged(draws, order, signs)
        stats[_POSITION] = (["chain", "draw", "factor"], (order + 1).astype(np.int16))
    chains, length, factors = draws["mu"].shape
    runs: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(length)}
    coords = {
        **runs,
        "factor": np.arange(1, factors + 1),
        "point": data.points if data.points.ndim == 1 else np.arange(len(data.points)),
        "season": data.seasons,
    }
    if data.places is not None:
        coords["place"] = list(data.places)
    if "alpha" in draws:
        coords["predictor"] = list(data.predictor_names)
    if "carry_over" in draws:
        coords["part"] = list(PARTS)
    variables = {
        name: ([*runs, *(dim for dim in dims if dim in coords)], draws[name])
        for name, dims in _DIMENSIONS.items()
        if name in draws
    }
    return xr.Dataset(variables, coords), xr.Dataset(stats, {**runs, "factor": coords["factor"]})


def unlabel(
    posterior: xr.Dataset, sample_stats: xr.Dataset
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The inverse of ``label``, up to the signs."""
    draws, stats = ({str(k): v.to_numpy() for k, v in d.items()} for d in (posterior, sample_stats))
    if _POSITION in stats:
        draws = _rearranged(draws, np.argsort(stats.pop(_POSITION), axis=-1))
    return draws, stats


def _rearranged(
    draws: dict[str, np.ndarray], order: np.ndarray, signs: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    arranged = dict(draws)
    for name, values in draws.items():
        if "factor" in _DIMENSIONS[name]:
            middle = tuple(range(2, values.ndim - 1))
            arranged[name] = np.take_along_axis(values, np.expand_dims(order, middle), axis=-1)
            if signs is not None and name in _SIGNED:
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
