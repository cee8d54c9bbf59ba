"""Score one forecast: a row for each point, and a row for each peak."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.results.arviz_compat import hdi
from jaxfts.results.forecasts.peak import Peak
from jaxfts.studies import scores
from jaxfts.studies.forecasts.tasks import Case
from jaxfts.studies.method import Prediction

TOTAL = "total"
# A shortest interval is found from a quantile function's values at this many evenly spaced levels.
_GRID_LEVELS = 2000


def evaluate(prediction: Prediction, case: Case, level: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that one forecast adds to `Study.forecasts` and to `Study.peaks`."""
    columns = _point_scores(prediction, case.truth, case.expected, level)
    axis, places = _time_axis(case), case.known.places
    if places is None:
        peaks = _peak_scores(prediction.draws, case.truth, axis["point"], level)
        return pd.DataFrame(axis | columns), pd.DataFrame(peaks)

    tables, peaks = [], []
    for labels, scored, draws in _places_and_total(prediction, case, columns, level):
        tables.append(pd.DataFrame(labels | axis | scored))
        peaks += [
            labels | row for row in _peak_scores(draws, scored["truth"], axis["point"], level)
        ]
    return pd.concat(tables, ignore_index=True), pd.DataFrame(peaks)


def _time_axis(case: Case) -> dict[str, np.ndarray]:
    data, targets = case.known, case.targets
    axis = {
        "point": data.points[targets] if data.points.ndim == 1 else targets,
        "horizon": np.arange(1, len(targets) + 1),
    }
    return axis if data.dates is None else axis | {"date": data.dates[-1, targets].astype("M8[s]")}


def _places_and_total(
    prediction: Prediction, case: Case, columns: dict[str, np.ndarray], level: float
) -> Iterator[tuple[dict[str, str], dict[str, np.ndarray], np.ndarray | None]]:
    """Each week's total is over the places that reported it, in the forecast as in the truth."""
    draws = prediction.draws
    for row, place in enumerate(case.known.places or ()):
        scored = {name: values[row] for name, values in columns.items()}
        yield {"scope": "place", "place": place}, scored, None if draws is None else draws[:, row]

    reported = ~np.isnan(case.truth)
    counted = reported | ~reported.any(axis=0)

    def summed(values: Any) -> Any:
        return None if values is None else np.where(counted, values, 0).sum(axis=-2)

    total = Prediction(summed(prediction.point), summed(draws))
    scored = _point_scores(total, summed(case.truth), summed(case.expected), level)
    yield {"scope": TOTAL, "place": TOTAL}, scored, total.draws


def _point_scores(
    prediction: Prediction, truth: np.ndarray, expected: np.ndarray | None, level: float
) -> dict[str, np.ndarray]:
    levels = [(1 - level) / 2, 0.5, (1 + level) / 2, *scores.QUANTILE_LEVELS]
    quantiles = prediction.quantile(levels)
    if quantiles is None:
        quantiles = np.full((len(levels), *truth.shape), np.nan)
    lower, median, upper = quantiles[:3]
    shortest_lower, shortest_upper = _shortest_of(prediction, level)
    return {
        "truth": truth,
        **({} if expected is None else {"expected": expected}),
        "forecast": prediction.point,
        "median": median,
        "lower": lower,
        "upper": upper,
        "shortest_lower": shortest_lower,
        "shortest_upper": shortest_upper,
        # The paper scores a simulation's point forecast against the true curve.
        "error": scores.absolute_error(truth if expected is None else expected, prediction.point),
        "covered": scores.coverage(truth, lower, upper),
        "width": scores.width(lower, upper),
        "shortest_covered": scores.coverage(truth, shortest_lower, shortest_upper),
        "shortest_width": scores.width(shortest_lower, shortest_upper),
        "wis": scores.weighted_interval_score(truth, quantiles[3:]),
        "log_wis": scores.weighted_interval_score(truth, quantiles[3:], log=True),
    }


def _shortest_of(prediction: Prediction, level: float) -> tuple[np.ndarray, np.ndarray]:
    sample = prediction.draws
    if prediction.quantiles is not None:
        sample = prediction.quantile((np.arange(_GRID_LEVELS) + 0.5) / _GRID_LEVELS)
    if sample is None:
        return np.full(prediction.point.shape, np.nan), np.full(prediction.point.shape, np.nan)
    return hdi(sample[None], level)


def _peak_scores(
    draws: np.ndarray | None, truth: np.ndarray, points: np.ndarray, level: float
) -> list[dict[str, Any]]:
    """Score the peak over the reported points. Without sample paths there is no peak to score."""
    reported = ~np.isnan(truth)
    if draws is None or not reported.any():
        return []
    # `Peak` wants all three labels; only the points are read here.
    coords = dict.fromkeys(("time", "point", "date"), ("time", points))
    paths = xr.DataArray(draws[None], coords, ("chain", "draw", "time"))
    peak = Peak(paths, xr.DataArray(reported, coords, "time"))
    truth, points = truth[reported], points[reported]
    lower, upper = hdi(peak.size.values, level)
    region = peak.region(level).values
    row = {
        "size": truth.max(),
        "size_median": np.median(peak.size.values),
        "size_lower": lower,
        "size_upper": upper,
        "size_covered": scores.coverage(truth.max(), lower, upper),
        "size_width": upper - lower,
        "time": points[truth.argmax()],
        "time_mode": points[peak.probability.values.argmax()],
        "time_covered": region[truth == truth.max()].any(),
        "time_width": region.sum(),
    }
    return [{name: float(value) for name, value in row.items()}]
