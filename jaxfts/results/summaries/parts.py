"""One place's curve taken apart: season, trend and covariates; and its outliers and revisions."""

from typing import Any

import numpy as np
import xarray as xr

from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.model.user.component import UserComponent
from jaxfts.results import intervals
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries.cells import Surface
from jaxfts.terms.regression.covariates import CovariateEffects
from jaxfts.terms.sparse.effect import SparseEffect
from jaxfts.terms.sparse.late_reports import ReportErrors
from jaxfts.terms.temporal.trend_parts import TrendPart

_DRAWS = 1000  # enough for a plot
_KINDS: dict[str, Any] = {
    "trend": TrendPart,
    "covariates": CovariateEffects,
    "added": UserComponent,
    "error": ReportErrors,
}


def parts(posterior: Posterior, place: int, level: float) -> xr.Dataset:
    """Each variable is by (season, point), and NaN in a cell that has no distribution.

    `outlier` is the chance of an outlier or a shock. The others have a `median`, `lower` and
    `upper`: `expected` and `revised` are counts, and the rest add up to the curve less its offset.
    """
    intervals.check_level(level)
    surface = Surface(posterior, thin=max(posterior.count // _DRAWS, 1))
    problem, shape = posterior.problem, surface.defined.shape[1:]
    found: dict[str, np.ndarray] = {}
    chance = np.full(shape, np.nan)
    for index, season in enumerate(seasons_of(posterior.data)):
        if not (mask := surface.defined[place, index]).any():
            continue
        counts, curve = surface.curve(place, index, mask)
        draws = {
            "expected": counts.mean(curve),
            "seasonal": curve - surface.offset[place, index, mask],
        }
        for name, kind in _KINDS.items():
            terms = [each for each in problem.all(CellTerm) if isinstance(each, kind)]
            if terms := [each for each in terms if each.in_curve or name == "error"]:
                draws[name] = sum(surface.share(each, place, index, mask) for each in terms)
        draws["seasonal"] -= sum(draws.get(name, 0) for name in ("trend", "covariates", "added"))
        if (error := draws.pop("error", None)) is not None:
            seen, final, early = (
                season.values[place, mask],
                draws["expected"],
                counts.mean(curve + error),
            )
            revised = seen * final / early if posterior.data.integer else seen + final - early
            draws["revised"] = np.where(error.any(axis=(0, 1)), revised, np.nan)
        for name, values in draws.items():
            limits = np.quantile(values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=(0, 1))
            found.setdefault(name, np.full((3, *shape), np.nan))[:, index, mask] = limits
        effects = sum(
            (surface.share(x, place, index, mask) for x in problem.all(SparseEffect)), 0 * curve
        )
        chance[index, mask] = (effects != 0).mean(axis=(0, 1))
    cells = ("season", "point")
    variables = {name: (("statistic", *cells), values) for name, values in found.items()}
    coords = {"statistic": ["median", "lower", "upper"]}
    return xr.Dataset(variables | {"outlier": (cells, chance)}, coords, {"level": level})
