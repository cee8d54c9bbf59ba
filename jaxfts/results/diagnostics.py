"""Have the chains converged on what the user will read?

The verdict rests on the forecast's log mean, the regression functions and the total
overdispersion. The data say little of how that total splits into r and σ_ε, or of how the factors
are rotated, so those mix slowly at no cost to a forecast: they are tabulated, but not judged.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from jaxfts.model import POISSON_DISPERSION
from jaxfts.results import arviz_compat
from jaxfts.results.forecasts.path import Path
from jaxfts.results.forecasts.seasons import upcoming
from jaxfts.results.posterior import Posterior
from jaxfts.sampling.run import Settings

# The limits that Vehtari et al. (2021) recommend.
MAX_RHAT = 1.01
MIN_ESS = 400
# Past this the chains sit in different places, and more draws alone may not bring them together.
STUCK_RHAT = 1.1
# The chance that noise alone lifts one R-hat past its limit, held level as places are added.
FALSE_ALARM = 0.01
# Each cell costs milliseconds. The curves are smooth, so past this many every few points will do.
MAX_CELLS = 400
MIN_POINTS_PER_CURVE = 6

DESCRIPTIONS = {
    "log_mean": "the forecast",
    "regression": "a predictor's effect",
    "overdispersion": "the overdispersion",
}
PARAMETERS = ("r", "sigma_eps", "phi", "nu")


class ConvergenceWarning(UserWarning):
    """The chains disagree, or hold too few effective draws, for the results to be trusted."""


@dataclass(frozen=True)
class Verdict:
    """The worst R-hat and the least ESS among the judged quantities, and what is wrong, if any."""

    rhat: float
    ess: float
    problem: str | None
    changes: dict[str, int | str]  # settings for another run that should cure the problem

    @property
    def ok(self) -> bool:
        return self.problem is None


def advice(verdict: Verdict, settings: Settings) -> str:
    """What is wrong and what to do, in the library's terms."""
    changes = ", ".join(f"{name}={value!r}" for name, value in verdict.changes.items())
    cure = f"Fit again with {changes}"
    if list(verdict.changes) == ["draws"]:
        cure += f", or call fit.extend({int(verdict.changes['draws']) - settings.draws})"
    return f"{verdict.problem} {cure}"


def judge(posterior: Posterior, table: pd.DataFrame) -> Verdict:
    judged = table.query("judged")
    rhat, ess = (judged[name].to_numpy() for name in ("r_hat", "ess_bulk"))
    if judged["ok"].all():
        return Verdict(rhat.max(), ess.min(), None, {})
    changes = _changes(posterior.settings, rhat.max(), ess.min())
    return Verdict(rhat.max(), ess.min(), _problem(posterior, judged), changes)


def tabulate(posterior: Posterior) -> pd.DataFrame:
    """One row for each quantity: r_hat, ess_bulk, whether they are ok, and whether it is judged."""
    superchains = posterior.settings.superchains
    tables = []
    for name, draws in _quantities(posterior):
        values = draws.values.reshape(*draws.shape[:2], -1)
        rhat = nested_rhat(values, superchains) if superchains else arviz_compat.rhat(values)
        ess = arviz_compat.ess(values)
        if superchains and values.shape[1] < arviz_compat.MIN_DRAWS:
            ess = np.full_like(rhat, len(values))  # a chain past warm-up is worth one draw or more
        ok = (rhat < _rhat_limit(posterior, ess)) & (ess > MIN_ESS)
        columns = {"quantity": name, "at": _labels(draws), "r_hat": rhat, "ess_bulk": ess}
        tables.append(pd.DataFrame(columns).assign(ok=ok, judged=name in DESCRIPTIONS))
    return pd.concat(tables, ignore_index=True)


def nested_rhat(draws: np.ndarray, superchains: int) -> np.ndarray:
    """Nested R-hat (Margossian et al. 2024), for many short chains. ArviZ 0.x has none.

    Consecutive chains share a start and form a superchain. This compares the variance between
    superchains with that within them, and so needs as little as one draw from each chain.
    """

    def variance(values: np.ndarray, axis: int) -> np.ndarray:
        return values.var(axis=axis, ddof=min(1, values.shape[axis] - 1))

    grouped = draws.reshape(superchains, -1, *draws.shape[1:])
    chain_means = grouped.mean(axis=2)
    within = variance(chain_means, 1) + variance(grouped, 2).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + variance(chain_means.mean(axis=1), 0) / within.mean(axis=0))


def _rhat_limit(posterior: Posterior, ess: np.ndarray) -> np.ndarray | float:
    """MAX_RHAT, raised by as much as chains that have converged would pass it by chance.

    For those, R-hat² - 1 is a scaled χ² whose degrees of freedom count the groups compared.
    """
    chains, superchains = posterior.settings.chains, posterior.settings.superchains
    places = len(posterior.data.places or [None])
    if superchains:
        freedom = max(superchains - 1, 1)
        noise = chdtri(freedom, FALSE_ALARM / places) / freedom
        return np.sqrt(MAX_RHAT**2 + noise * superchains / np.fmax(ess, chains))
    freedom = 2 * max(chains, 2) - 1
    return 1 + (MAX_RHAT - 1) * chdtri(freedom, FALSE_ALARM / places) / chdtri(freedom, FALSE_ALARM)


def _quantities(posterior: Posterior) -> Iterator[tuple[str, xr.DataArray]]:
    parameters = posterior.draws.assign_coords(point=posterior.point_labels)
    for curves in _forecast_curves(posterior):
        yield "log_mean", curves
    if "alpha" in parameters:
        effects = xr.dot(parameters["alpha"], parameters["basis"], dim="factor")
        effects = effects.transpose("chain", "draw", "predictor", "point")
        yield "regression", _thinned(effects, effects.sizes["predictor"])
    total = parameters["sigma_eps"] ** 2
    if posterior.model.family in ("negative_binomial", "poisson"):
        total = total + 1 / parameters.get("r", POISSON_DISPERSION)
    yield "overdispersion", total
    yield from ((name, parameters[name]) for name in PARAMETERS if name in parameters)


def _forecast_curves(posterior: Posterior) -> Iterator[xr.DataArray]:
    """Each place's curve at its forecast points, with any unknown inputs held at the last known."""
    seasons = upcoming(posterior.data, 1)
    curves = Path(posterior, posterior.generator(None)).curve(seasons[0])
    points = posterior.point_labels[seasons[0].exists]
    for index, wanted in enumerate(seasons[0].ahead[:, seasons[0].exists]):
        if wanted.any():
            dims = ("chain", "draw", "point")
            curve = xr.DataArray(curves[:, :, index, wanted], {"point": points[wanted]}, dims)
            if posterior.data.places:
                curve = curve.expand_dims(place=[posterior.data.places[index]], axis=2)
            yield _thinned(curve, curves.shape[2])


def _thinned(curves: xr.DataArray, count: int) -> xr.DataArray:
    points = curves.sizes["point"]
    size = min(points, max(MAX_CELLS // count, MIN_POINTS_PER_CURVE))
    return curves.isel(point=np.linspace(0, points - 1, size).round().astype(int))


def _labels(draws: xr.DataArray) -> list[str]:
    axes = [
        [f"{dim} {each}" if dim in ("point", "factor") else str(each) for each in draws[dim].values]
        for dim in draws.dims[2:]
    ]
    return [", ".join(parts) for parts in product(*axes)]


def _problem(posterior: Posterior, judged: pd.DataFrame) -> str:
    if judged[["r_hat", "ess_bulk"]].isna().any(axis=None):
        return "There are too few distinct draws to tell whether the chains have converged."

    def subject(row: pd.Series) -> str:
        return DESCRIPTIONS[row["quantity"]] + (f" ({row['at']})" if row["at"] else "")

    sentences = []
    limit = _rhat_limit(posterior, judged["ess_bulk"].to_numpy())
    worst = judged.assign(limit=limit).iloc[(judged["r_hat"] - limit).argmax()]
    if worst["r_hat"] >= worst["limit"]:
        kind = "nested R-hat" if posterior.settings.superchains else "R-hat"
        who = "The chains" if posterior.settings.chains > 1 else "The chain's two halves"
        sentences.append(
            f"{who} disagree about {subject(worst)}: {kind} is {worst['r_hat']:.3f}, "
            f"and should be under {worst['limit']:.3f}."
        )
    least = judged.iloc[judged["ess_bulk"].argmin()]
    if least["ess_bulk"] <= MIN_ESS:
        sentences.append(
            f"Only {least['ess_bulk']:.0f} effective draws stand behind {subject(least)}, "
            f"and steady intervals need over {MIN_ESS}."
        )
    return " ".join(sentences)


def _changes(settings: Settings, rhat: float, ess: float) -> dict[str, int | str]:
    if settings.kernel == "paper":
        return {"kernel": "fast"}
    if math.isnan(rhat) or math.isnan(ess):
        return {"draws": max(2 * settings.draws, 2 * MIN_ESS)}
    # Aim at twice the limit: R-hat is seldom under its own limit with fewer.
    changes: dict[str, int | str] = {"draws": settings.draws * max(2, math.ceil(2 * MIN_ESS / ess))}
    if rhat > STUCK_RHAT or (settings.superchains and rhat > MAX_RHAT):
        changes["warmup"] = max(4 * settings.warmup, MIN_ESS)
    return changes
