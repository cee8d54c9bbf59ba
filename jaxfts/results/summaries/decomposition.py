"""The intercept function and the seasons' own effects, of the paper's section 4.2.

    θ's mean = log E + intercept(τ) + Σ_j x_ij α_j(τ) + effect_i(τ) + any terms that vary by cell

A drift of the effects multiplies the predictors less their means, and is part of neither.
No sign, order or rotation of the basis changes either. Both are summarised one curve at a time.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxfts.model.inputs.seasons import by_place
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import bands
from jaxfts.results.summaries.cells import Surface
from jaxfts.results.summaries.curves import basis_at
from jaxfts.terms.regression.harmonics import HarmonicRegression
from jaxfts.terms.regression.level import Levels
from jaxfts.terms.temporal.mean_season import Bends


def intercept_function(
    posterior: Posterior, points: ArrayLike | None, place: str | None, level: float, interval: str
) -> xr.Dataset:
    """With the constant that centres the data, and with any mean season."""
    basis, summaries = basis_at(posterior, points), []
    surface, everywhere = Surface(posterior, points), np.ones(basis.sizes["point"], bool)
    kinds = Bends, HarmonicRegression, Levels
    steady = [each for kind in kinds for each in posterior.problem.all(kind)]
    for index in _places(posterior, place):
        curve = _curve(basis, _intercept(posterior, index))
        constant = np.ravel(posterior.scaling.level)[index]
        others = sum(surface.share(each, index, 0, everywhere) for each in steady)
        summaries.append(bands.summarise(curve + constant + others, "point", level, interval))
    return _by_place(posterior, summaries, place)


def season_effects(
    posterior: Posterior, points: ArrayLike | None, place: str | None, level: float, interval: str
) -> xr.Dataset:
    """All that the intercept and the predictors leave of β, as a curve."""
    basis, draws, data, summaries = (
        basis_at(posterior, points),
        posterior.arrays,
        posterior.data,
        [],
    )
    for index in _places(posterior, place):
        own = draws["beta"][:, :, index] - _intercept(posterior, index)[:, :, None]
        if data.predictors is not None:
            own -= by_place(data.predictors)[index] @ draws["alpha"]
            if "drift" in draws:
                centred = by_place(data.predictors)[index] - posterior.scaling.predictor_centre
                own -= np.einsum("ij,...jik->...ik", centred, draws["drift"])
        seasons = [
            bands.summarise(_curve(basis, each), "point", level, interval)
            for each in np.moveaxis(own, 2, 0)
        ]
        summaries.append(xr.concat(seasons, "season").assign_coords(season=data.seasons))
    return _by_place(posterior, summaries, place)


def _intercept(posterior: Posterior, place: int) -> np.ndarray:
    """Its coefficients, (chain, draw, factor). The model's μ is at the predictors' means."""
    draws = posterior.arrays
    coefficients = draws["mu"].astype(float)
    if "place_mean" in draws:
        coefficients += draws["place_mean"][:, :, place]
    if "alpha" in draws:
        coefficients -= posterior.scaling.predictor_centre @ draws["alpha"]
    return coefficients


def _curve(basis: xr.DataArray, coefficients: np.ndarray) -> xr.DataArray:
    values = (basis.values @ coefficients[..., None])[..., 0]
    return basis.isel(factor=0, drop=True).copy(data=values)


def _places(posterior: Posterior, place: str | None) -> Iterable[int]:
    data = posterior.data
    return range(len(by_place(data.values))) if place is None else [data._place_index(place)]


def _by_place(posterior: Posterior, summaries: list[xr.Dataset], place: str | None) -> xr.Dataset:
    if place is not None or not posterior.data.places:
        return summaries[0]
    return xr.concat(summaries, "place").assign_coords(place=list(posterior.data.places))
