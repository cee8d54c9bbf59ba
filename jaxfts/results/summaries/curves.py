"""The curves of a fit: the basis f_k, its coefficients β_k and the regression functions α_j."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxfts.data.curves import Curves
from jaxfts.numerics.splines import ThinPlate
from jaxfts.results.diagnostics import ConvergenceWarning, are_stuck
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import bands
from jaxfts.results.summaries.matching import match_quality

CHECKED_POINTS = 6


def basis_functions(
    posterior: Posterior, points: ArrayLike | None, level: float, interval: str
) -> xr.Dataset:
    _warn_if_factors_differ(posterior)
    basis = basis_at(posterior, points).assign_coords(match_quality(posterior))
    return bands.summarise(basis, "point", level, interval)


def coefficients(posterior: Posterior, level: float, interval: str) -> xr.Dataset:
    _warn_if_factors_differ(posterior)
    beta = posterior.draws["beta"].assign_coords(match_quality(posterior))
    if "place" not in beta.dims:
        return bands.summarise(beta, "season", level, interval)
    # Place by place, since the summary copies the draws several times.
    each = [beta.isel(place=[index]) for index in range(beta.sizes["place"])]
    return xr.concat(
        [bands.summarise(one, "season", level, interval) for one in each],
        "place",
        coords="minimal",
        compat="override",
    )


def regression_functions(
    posterior: Posterior, points: ArrayLike | None, season: Any, level: float, interval: str
) -> xr.Dataset:
    """α_j(τ) = Σ_k f_k(τ) α_jk, which no sign or rotation of the basis changes."""
    if "alpha" not in posterior.draws:
        raise ValueError(
            "this fit has no predictors: give them with Curves(..., predictors=...) and fit again"
        )
    basis, alpha = basis_at(posterior, points), posterior.draws["alpha"]
    if season is not None:
        index = _season_index(posterior.data, season)
        if "drift" in posterior.draws:
            alpha = alpha + posterior.draws["drift"].isel(season=index)
    each = [
        (basis * alpha.isel(predictor=[index])).sum("factor").transpose(..., "predictor", "point")
        for index in range(alpha.sizes["predictor"])
    ]
    return xr.concat([bands.summarise(one, "point", level, interval) for one in each], "predictor")


def _season_index(data: Curves, season: Any) -> int:
    labels = [str(each) for each in data.seasons]
    if str(season) not in labels:
        raise ValueError(
            f"there is no season {season!r}: choose one of the data's, {labels[0]} to {labels[-1]}"
        )
    return labels.index(str(season))


def basis_at(posterior: Posterior, points: ArrayLike | None) -> xr.DataArray:
    """Draws of f_k, (chain, draw, point, factor), at the data's points or between them."""
    posterior.require_season("shapes")
    basis = posterior.draws["basis"]
    if points is None:
        return basis
    if not posterior.learns_basis:
        raise ValueError("a known basis has values only at the data's points: leave points= out")
    points = checked_points(posterior.data, points)
    splines = ThinPlate.at(posterior.data.points)
    values = splines.evaluate(points) @ (splines.basis.T @ basis.values)
    coords: dict[Any, Any] = {name: basis[name] for name in ("chain", "draw", "factor")}
    coords["point"] = points if points.ndim == 1 else np.arange(len(points))
    return xr.DataArray(values, coords, basis.dims)


def checked_points(data: Curves, given: ArrayLike) -> np.ndarray:
    """New points, which may pass the season's ends by one step, as the days of its last week do."""
    try:
        points = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise TypeError("points must be numbers, in the units of the data's points") from None
    if points.shape[1:] != data.points.shape[1:] or not points.size:
        shape = "(count,)" if data.points.ndim == 1 else f"(count, {data.points.shape[1]})"
        raise ValueError(f"points must have shape {shape}, not {points.shape}")
    low, high = data.points.min(axis=0), data.points.max(axis=0)
    step = np.diff(np.sort(data.points, axis=0), axis=0).max(axis=0)
    inside = ((low - step <= points) & (points <= high + step)).reshape(len(points), -1).all(axis=1)
    if not inside.all():
        raise ValueError(
            f"the point {points[~inside][0]} is outside the season, whose points run from {low} "
            f"to {high}: the curves are not known there"
        )
    return points


def _warn_if_factors_differ(posterior: Posterior) -> None:
    """Chains can agree on every curve and forecast, yet split them into different factors."""
    posterior.require_season("shapes")
    if not posterior.learns_basis:
        return
    basis = posterior.draws["basis"].values
    # A smooth curve needs few points, and R-hat costs milliseconds for each.
    apart, rhat = are_stuck(basis[:, :, :: max(basis.shape[2] // CHECKED_POINTS, 1)], posterior)
    if (stuck := np.flatnonzero(apart.any(axis=0)) + 1).size:
        kind = "nested R-hat" if posterior.settings.superchains else "R-hat"
        warnings.warn(
            f"The chains disagree about factor {', '.join(map(str, stuck))} ({kind} up to "
            f"{np.nanmax(rhat):.2f}), so its summary may blend different shapes. Fit again with a "
            "longer warmup and more draws, or with fewer factors.",
            ConvergenceWarning,
            stacklevel=4,
        )
