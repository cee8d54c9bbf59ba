"""Named dimensions and aligned signs for a run's draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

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
    "place_mean": ("place", "factor"),
    "season_effect": ("season", "factor"),
    "phi_season": ("factor",),
    "sigma_season": ("factor",),
    "sigma_place": ("factor",),
}
_SIGNED = ("basis", "beta", "mu", "alpha", "place_mean", "season_effect")


def label(run: "Run") -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics."""
    data, draws = run.data, run.draws
    if run.model.basis is None:
        draws = align_signs(draws)
    chains, kept, factors = draws["mu"].shape
    runs: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(kept)}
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
    variables = {
        name: ([*runs, *(dim for dim in dims if dim in coords)], draws[name])
        for name, dims in _DIMENSIONS.items()
        if name in draws
    }
    stats = {name: (list(runs), values) for name, values in run.stats.items()}
    return xr.Dataset(variables, coords), xr.Dataset(stats, runs)


def unlabel(
    posterior: xr.Dataset, sample_stats: xr.Dataset
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The inverse of ``label``, up to the signs."""
    return (
        {str(name): values.to_numpy() for name, values in posterior.items()},
        {str(name): values.to_numpy() for name, values in sample_stats.items()},
    )


def align_signs(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Flip each draw's factors to agree with one reference, since only their products are known.

    The reference is the leading direction of a factor's draws. It does not depend on their signs,
    so aligning twice changes nothing.
    """
    basis = draws["basis"]
    signs = np.ones_like(draws["mu"])
    for k in range(basis.shape[-1]):
        shapes = basis[..., k].reshape(-1, basis.shape[-2]).copy()
        reference = np.linalg.eigh(shapes.T @ shapes)[1][:, -1]
        reference *= np.sign(reference[np.abs(reference).argmax()])
        signs[..., k] = np.where(basis[..., k] @ reference < 0, -1, 1)
    return {
        name: values * np.expand_dims(signs, tuple(range(2, values.ndim - 1)))
        if name in _SIGNED
        else values
        for name, values in draws.items()
    }
