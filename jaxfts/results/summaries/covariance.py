"""The covariance functions of θ in the paper's section 2.3, given the basis and the regression."""

import numpy as np
import xarray as xr

from jaxfts.data.validation import whole_number
from jaxfts.model.blocks.process import Process
from jaxfts.model.blocks.transition import autocorrelation
from jaxfts.results import intervals
from jaxfts.results.posterior import Posterior
from jaxfts.terms.seasonal.predictors.drift import Drift
from jaxfts.terms.seasonal.weights.series import Series


def covariance(
    posterior: Posterior, lag: int, between_places: bool, level: float, interval: str
) -> xr.Dataset:
    """Cov[θ_i(τ), θ_{i−lag}(u)] = Σ_k f_k(τ) f_k(u) Cov[β_ki, β_k,i−lag], plus σ_ε² if same cell.

    The centre is the median: ν / (ν − 2) has no finite mean under a prior that reaches ν = 2.
    """
    parameters, lag = posterior.draws, whole_number("lag", lag, least=0)
    posterior.require_season("covariance functions")
    if posterior.problem.all(Process):
        raise ValueError(
            "the covariance functions leave out a trend, and this model has one: see "
            'fit.plot("parts"), or fit with trend=False'
        )
    basis = parameters["basis"].values
    weighted = basis * _coefficient_covariance(posterior, lag, between_places)[:, :, None]

    def summarise(draws: np.ndarray) -> np.ndarray:
        return np.array(
            [np.median(draws, axis=(0, 1)), *intervals.interval(draws, level, interval)]
        )

    # Row by row, as all the draws of a daily season's matrix would take gigabytes.
    size = basis.shape[2]
    summary = np.empty((3, size, size))
    for row in range(size):
        draws = (weighted[:, :, row:] @ basis[:, :, row, :, None])[..., 0]
        summary[:, row, row:] = summary[:, row:, row] = summarise(draws)

    points = parameters["point"].values
    coords = {"point": points, "other_point": points}
    if not between_places and "place" in parameters.dims:
        coords = {"place": parameters["place"].values, **coords}
        summary = np.repeat(summary[:, None], parameters.sizes["place"], axis=1)
    if not between_places and lag == 0:
        smooth, noise = (weighted * basis).sum(axis=-1), parameters["sigma_eps"].values ** 2
        if "sigma_noise" in parameters:  # its mean over all seasons
            noise = (noise.T * np.exp(2 * parameters["sigma_noise"].values.T ** 2)).T
        diagonal = np.arange(size)
        for place in np.ndindex(noise.shape[2:]):
            total = smooth + noise[:, :, *place, None]
            summary[:, *place][:, diagonal, diagonal] = summarise(total)
    parts = zip(("median", "lower", "upper"), summary, strict=True)
    attrs = {"lag": lag, "level": level}
    return xr.Dataset({name: (list(coords), part) for name, part in parts}, coords, attrs)


def _coefficient_covariance(posterior: Posterior, lag: int, between_places: bool) -> np.ndarray:
    """That of each autoregression in β's errors, times the t variance ν / (ν − 2)."""
    draws = posterior.arrays
    series = [x for x in posterior.problem.all(Series) if x.is_shared or not between_places]
    series = [each for each in series if not isinstance(each, Drift)]
    if not series:
        raise ValueError("between_places=True needs a fit of two places or more")
    freedom = draws["nu"][..., None]
    if (freedom <= 2).any():
        raise ValueError(
            "some draws have ν <= 2, so the covariance is infinite: fit with Priors(nu_min=2), "
            "or fix ν above 2"
        )
    total = np.zeros(draws["phi"].shape)
    for each in series:
        variance = draws[each.scale] ** 2 / each.unexplained(draws)
        total += autocorrelation(each.partials(draws), lag) * variance
    return total * freedom / (freedom - 2)
