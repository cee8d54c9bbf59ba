"""Have the chains converged on what the user will read?

The verdict rests on the forecast's log mean and spread, in each place and in their total, on the
effects of predictors and covariates, and on the overdispersion. The data say little of how that
splits into r and σ_ε, or of how the factors are rotated, so those mix slowly at no cost to a
forecast: they are tabulated, but not judged. A trend's innovations are one more such share,
so with a trend the sum of them all is judged, as a spread.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from jaxfts.model.observation.noise_scale import NOISE_VOLATILITY
from jaxfts.model.user.component import UserComponent
from jaxfts.results import arviz_compat
from jaxfts.results.chain_statistics import nested_limit, nested_rhat, rhat_and_ess
from jaxfts.results.forecasts.moments import Moments, moments
from jaxfts.results.posterior import Posterior
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal.weights.series import Series
from jaxfts.terms.temporal.trend_parts import VOLATILITY, TrendPart

# The limits that Vehtari et al. (2021) recommend.
MAX_RHAT = 1.01
MIN_ESS = 400
# A spread varies by about a seventh between draws. At these limits it moves an interval's ends by
# less than a curve does at those above: 0.09 predictive standard deviations against 0.14.
SPREADS = ("spread", "total_spread", "noise")
MAX_SPREAD_RHAT = 1.05
MIN_SPREAD_ESS = 100
# Past this the chains sit in different places, and more draws alone may not bring them together.
STUCK_RHAT = 1.1
# The chance that noise alone lifts one R-hat past its limit, held level as places are added.
FALSE_ALARM = 0.01
# Each cell costs milliseconds. The curves are smooth, so past this many every few points will do.
MAX_CELLS = 400
MIN_POINTS_PER_CURVE = 6
# Each step of the autoregression changes less than the last, so of many seasons a few will do.
MAX_LATER_SEASONS = 6
# The share of NUTS's draws that may diverge before they are taken to have missed a region.
MAX_DIVERGING = 0.01

DESCRIPTIONS = {
    "log_mean": "the forecast",
    "spread": "the forecast's spread",
    "total": "the total over places",
    "total_spread": "the total's spread",
    "regression": "a predictor's effect",
    "delta": "a covariate's effect",
    "term": "a term's parameter",
    "overdispersion": "the overdispersion",
    "noise": "the noise from point to point",
}
PARAMETERS = (
    *("delta", "r", "sigma_eps", "phi", "nu"),
    *("phi_lag", "drift_ratio", "sigma_noise", "phi_noise"),
)

Quantity = tuple[str, xr.DataArray]


class ConvergenceWarning(UserWarning):
    """The chains disagree, or hold too few effective draws, for the results to be trusted."""


@dataclass(frozen=True)
class Verdict:
    """The worst R-hat and the least ESS among the judged quantities, and what is wrong, if any."""

    rhat: float
    ess: float
    problem: str | None
    changes: dict[str, int | str]  # settings for another run that should cure the problem
    enough: float = math.inf  # the least ratio of an ESS to its limit, if any row fails
    limits: str = ""  # a sentence on them, if a row passed that the usual limits would fail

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
    rhat, ess = judged["r_hat"].to_numpy().max(), judged["ess_bulk"].to_numpy().min()
    problems, changes, enough = [], {}, math.inf
    if not judged["ok"].all():
        problems.append(_problem(posterior, judged))
        enough = (judged["ess_bulk"] / judged["ess_limit"]).to_numpy().min()
        changes = _changes(posterior.settings, rhat, enough)
        if posterior.goal and "draws" in changes:
            changes = {"max_sweeps": 4 * posterior.goal.max_sweeps}
    if (share := float(np.mean(posterior.sample_stats.get("diverging", 0)))) > MAX_DIVERGING:
        problems.append(
            f"{share:.1%} of the draws diverged, so the chains may have missed part of the "
            "posterior."
        )
        changes = {"kernel": "fast"}  # more draws would diverge as often
    limits = _looser_limits(posterior, judged)
    return Verdict(rhat, ess, " ".join(problems) or None, changes, enough, limits)


def _looser_limits(posterior: Posterior, judged: pd.DataFrame) -> str:
    passed, needed = judged[judged["ok"]], _needed_ess(posterior)
    if not ((passed["r_hat"] >= MAX_RHAT) | (passed["ess_bulk"] <= needed)).any():
        return ""
    rhat = judged["r_hat_limit"].min()
    return (
        f"The limits differ by quantity: R-hat under {rhat:.3f} and ESS over {needed} for the "
        f"forecast, but {max(rhat, MAX_SPREAD_RHAT):.3f} and {needed * MIN_SPREAD_ESS // MIN_ESS} "
        "for its spread, which moves an interval far less."
    )


def tabulate(posterior: Posterior) -> pd.DataFrame:
    """One row for each quantity: its figures and limits, and whether it is ok and judged."""
    (first,) = moments(posterior, 1)
    forecast = _forecast_quantities(first, MAX_CELLS, {})
    return _table(posterior, [*forecast, *_parameter_quantities(posterior)])


def tabulate_later(posterior: Posterior, seasons: int) -> pd.DataFrame:
    """The rows that a forecast of two seasons or more adds to those of `tabulate`."""
    chosen = set(range(2, seasons + 1))
    if len(chosen) > MAX_LATER_SEASONS:
        chosen = set(np.geomspace(2, seasons, MAX_LATER_SEASONS).round())
    quantities = (
        quantity
        for number, each in enumerate(moments(posterior, seasons), 1)
        if number in chosen
        for quantity in _forecast_quantities(
            each, MAX_CELLS // len(chosen), {"season": [each.season.label]}
        )
    )
    return _table(posterior, quantities)


def _table(posterior: Posterior, quantities: Iterable[Quantity]) -> pd.DataFrame:
    tables = []
    for name, draws in quantities:
        rhat, ess = statistics(draws.values, posterior.settings)
        most_rhat, least_ess = _rhat_limit(draws.values, posterior), _needed_ess(posterior)
        if name in SPREADS:
            most_rhat = np.maximum(most_rhat, MAX_SPREAD_RHAT)
            least_ess = least_ess * MIN_SPREAD_ESS // MIN_ESS
        columns: dict[str, Any] = {
            "quantity": name,
            "at": _labels(draws),
            "r_hat": rhat,
            "ess_bulk": ess,
        }
        columns |= {"ok": (rhat < most_rhat) & (ess > least_ess), "judged": name in DESCRIPTIONS}
        tables.append(pd.DataFrame(columns | {"r_hat_limit": most_rhat, "ess_limit": least_ess}))
    return pd.concat(tables, ignore_index=True)


def _needed_ess(posterior: Posterior) -> int:
    return posterior.goal.ess if posterior.goal else MIN_ESS


def statistics(draws: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk ESS of (chain, draw, ...), flattened. With superchains, R-hat is nested."""
    draws = draws.reshape(*draws.shape[:2], -1)
    if not settings.superchains:
        return rhat_and_ess(draws)
    rhat = nested_rhat(draws, settings.superchains)
    if draws.shape[1] < arviz_compat.MIN_DRAWS:
        return rhat, np.full_like(rhat, len(draws))  # a chain past warm-up is worth a draw or more
    return rhat, arviz_compat.ess(draws)


def are_stuck(draws: np.ndarray, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """For each element of (chain, draw, ...), whether the chains sit apart, and its R-hat."""
    rhat, _ = statistics(draws, posterior.settings)
    limit: Any = STUCK_RHAT
    if superchains := posterior.settings.superchains:
        limit = nested_limit(draws, superchains, STUCK_RHAT, FALSE_ALARM / rhat.size)
    return (rhat > limit).reshape(draws.shape[2:]), rhat.reshape(draws.shape[2:])


def _rhat_limit(draws: np.ndarray, posterior: Posterior) -> np.ndarray | float:
    """MAX_RHAT, raised by as much as chains that have converged would pass it by chance.

    For those, R-hat² - 1 is a scaled χ² whose degrees of freedom count the groups compared.
    """
    chance = FALSE_ALARM / len(posterior.data.places or [None])
    if superchains := posterior.settings.superchains:
        return nested_limit(draws, superchains, MAX_RHAT, chance / draws[0, 0].size)
    freedom = 2 * max(posterior.settings.chains, 2) - 1
    return 1 + (MAX_RHAT - 1) * chdtri(freedom, chance) / chdtri(freedom, FALSE_ALARM)


def _forecast_quantities(
    forecast: Moments, cells: int, labels: dict[str, list]
) -> Iterator[Quantity]:
    """One season's curves, at about `cells` of its forecast points. `labels` name the season."""
    places, exists = forecast.posterior.data.places or (), forecast.season.exists
    names, ahead = forecast.posterior.point_labels[exists], forecast.season.ahead[:, exists]

    def labelled(values: np.ndarray, points: np.ndarray, **place: list[str]) -> xr.DataArray:
        coords = {**place, **labels, "point": names[points]}
        shape = (*values.shape[:2], *map(len, coords.values()))
        return xr.DataArray(values.reshape(shape), coords, ("chain", "draw", *coords))

    each = cells // len(ahead)
    for index in np.flatnonzero(ahead.any(axis=1)):
        points = _spaced(np.flatnonzero(ahead[index]), each)
        place = {"place": [places[index]]} if places else {}
        yield "log_mean", labelled(forecast.curve[:, :, index, points], points, **place)
    anywhere = np.flatnonzero(ahead.any(axis=0))
    if len(places) > 1:
        points = _spaced(anywhere, each)
        yield "total", labelled(forecast.total(points), points)
    if forecast.steps and forecast.posterior.problem.all(Series):
        points = _spaced(anywhere, MIN_POINTS_PER_CURVE)
        yield "spread", labelled(forecast.spread(points), points)
        if len(places) > 1:
            yield "total_spread", labelled(forecast.total_spread(points), points)


def _parameter_quantities(posterior: Posterior) -> Iterator[Quantity]:
    parameters = posterior.draws.assign_coords(point=posterior.point_labels)
    if "alpha" in parameters:
        sizes = parameters.sizes
        points = _spaced(np.arange(sizes["point"]), MAX_CELLS // sizes["predictor"])
        alpha = parameters["alpha"] + _latest(parameters, "drift")
        effects = xr.dot(alpha, parameters["basis"].isel(point=points), dim="factor")
        yield "regression", effects.transpose("chain", "draw", "predictor", "point")
    draws = {str(name): variable.values for name, variable in parameters.items()}
    noise = parameters["sigma_eps"] * np.e ** _latest(parameters, NOISE_VOLATILITY)
    variance = noise**2 + posterior.family.overdispersion(draws)
    fixed = set(posterior.problem.fixed())  # a constant has nothing to converge
    if processes := posterior.problem.all(TrendPart):
        own = sum(each.innovation_variance(draws) for each in processes if not each.is_shared)
        scale = np.exp(2 * _latest(parameters, VOLATILITY))
        yield "noise", variance + scale * xr.DataArray(own, dims=("chain", "draw"))
    elif NOISE_VOLATILITY in parameters or not fixed >= {"sigma_eps", *posterior.family.names()}:
        yield "overdispersion", variance
    trend = [x.name for each in processes for x in each.hyperparameters()]
    users = (x for x in posterior.problem.all(UserComponent) if x is not posterior.family)
    added = [x.name for each in users for x in each.parameters() if not x.is_by_season]
    for name in dict.fromkeys((*PARAMETERS, *trend, *posterior.family.names())):
        if name in parameters and name not in fixed and name not in added:
            yield name, parameters[name]
    for name in added:
        labels = [f"{name}{list(index) or ''}" for index in np.ndindex(draws[name].shape[2:])]
        values = draws[name].reshape(*draws[name].shape[:2], -1)
        flat = xr.DataArray(values, {"name": labels}, ("chain", "draw", "name"))
        yield "term", flat[..., _spaced(np.arange(len(labels)), MAX_CELLS)]


def _latest(parameters: xr.Dataset, name: str) -> Any:
    """A series in the last season, or zero if the model lacks it."""
    return parameters[name].isel(season=-1, drop=True) if name in parameters else 0


def _spaced(points: np.ndarray, most: int) -> np.ndarray:
    size = min(len(points), max(most, MIN_POINTS_PER_CURVE))
    return points[np.linspace(0, len(points) - 1, size).round().astype(int)]


def _labels(draws: xr.DataArray) -> list[str]:
    numbered = ("season", "point", "lag", "factor")
    axes = [
        [f"{dim} {each}" if dim in numbered else str(each) for each in draws[dim].values]
        for dim in draws.dims[2:]
    ]
    return [", ".join(parts) for parts in product(*axes)]


def _problem(posterior: Posterior, judged: pd.DataFrame) -> str:
    if judged[["r_hat", "ess_bulk"]].isna().any(axis=None):
        return "There are too few distinct draws to tell whether the chains have converged."

    def subject(row: pd.Series) -> str:
        return DESCRIPTIONS[row["quantity"]] + (f" ({row['at']})" if row["at"] else "")

    sentences = []
    worst = judged.iloc[(judged["r_hat"] - judged["r_hat_limit"]).argmax()]
    if worst["r_hat"] >= worst["r_hat_limit"]:
        kind = "nested R-hat" if posterior.settings.superchains else "R-hat"
        who = "The chains" if posterior.settings.chains > 1 else "The chain's two halves"
        sentences.append(
            f"{who} disagree about {subject(worst)}: {kind} is {worst['r_hat']:.3f}, "
            f"and should be under {worst['r_hat_limit']:.3f}."
        )
    least = judged.iloc[(judged["ess_bulk"] / judged["ess_limit"]).argmin()]
    if least["ess_bulk"] <= least["ess_limit"]:
        sentences.append(
            f"Only {least['ess_bulk']:.0f} effective draws stand behind {subject(least)}, "
            f"and steady intervals need over {least['ess_limit']}."
        )
    return " ".join(sentences)


def _changes(settings: Settings, rhat: float, enough: float) -> dict[str, int | str]:
    """`enough` is the least ratio of an ESS to its limit."""
    if settings.kernel == "paper":
        return {"kernel": "fast"}
    if math.isnan(rhat) or math.isnan(enough):
        return {"draws": max(2 * settings.draws, 2 * MIN_ESS)}
    # Aim at twice the limit: R-hat is seldom under its own limit with fewer.
    changes: dict[str, int | str] = {"draws": settings.draws * max(2, math.ceil(2 / enough))}
    if rhat > STUCK_RHAT or (settings.superchains and rhat > MAX_RHAT):
        changes["warmup"] = max(4 * settings.warmup, MIN_ESS)
    return changes
