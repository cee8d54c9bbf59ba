"""Forecasts as a hubverse model-output table, with the task columns that FluSight uses."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.data.calendars import SHORTEST_MONTH
from jaxfts.data.validation import logger, whole_number
from jaxfts.results import intervals
from jaxfts.results.forecasts.draws import ForecastDraws

COLUMNS = [
    *("reference_date", "target", "horizon", "target_end_date", "location"),
    *("output_type", "output_type_id", "value"),
]
# Hubs match the levels as text. Dividing gives 0.15, where 3 * 0.05 is 0.15000000000000002.
QUANTILE_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)
DEFAULT_TARGET, DEFAULT_SAMPLES = "inc cases", 100
LEVEL_NAMES = [str(level) for level in QUANTILE_LEVELS]


def model_output(
    forecast: ForecastDraws,
    reference_date: Any,
    *,
    target: str,
    location: str | Mapping[str, str] | None,
    horizons: Iterable[int] | None,
    samples: int,
    peaks: bool,
) -> pd.DataFrame:
    check_dates(forecast.cells["date"].values, reference_date)
    reference = forecast.latest_report if reference_date is None else _date(reference_date)
    horizon = _horizons(forecast, reference)
    wanted = np.isin(horizon, horizon if horizons is None else list(horizons))
    if not wanted.any():
        raise ValueError(
            f"none of those horizons is forecast: from {reference} they run from {horizon[0]} to "
            f"{horizon[-1]}"
        )
    paths = _path_indices(forecast, samples)

    singles = forecast.each_place()
    tables = []
    for single, code in zip(singles, _locations(singles, location), strict=True):
        parts = _point_rows(single, target, horizon, wanted, paths)
        parts += _peak_rows(single, target) if peaks else []
        tables += [part.assign(location=code) for part in parts]
    _name_the_round(forecast, reference)
    table = pd.concat(tables, ignore_index=True).assign(reference_date=str(reference))
    return table.reindex(columns=COLUMNS).astype({"horizon": "Int64"})


def check_dates(dates: np.ndarray, reference_date: Any) -> None:
    """Refuse undated points, and a reference date that is no whole number of periods from them."""
    if np.isnat(dates).all():
        raise ValueError("a hub table needs dates, and this data has none")
    if reference_date is None:
        return
    days = (dates.astype("M8[D]") - _date(reference_date)).astype(int)
    period = _period(days)
    if period < SHORTEST_MONTH and days[0] % period:
        nearest = dates[np.abs(days).argmin()].astype("M8[D]")
        raise ValueError(
            f"`reference_date=` must be a whole number of {period:g}-day periods from the data's "
            f"dates, as {nearest} is and {reference_date} is not"
        )


def _name_the_round(forecast: ForecastDraws, reference: np.datetime64) -> None:
    """A hub takes the reference date as its round, and seldom names one as the default does."""
    said = f"The hub table is for the round of {reference}"
    if reference != forecast.latest_report:
        logger.info("%s, its reference date.", said)
        return
    dates = forecast.cells["date"].values.astype("M8[D]")
    later = [f"`reference_date={date}`" for date in dates[dates > reference][:1]]
    logger.warning(
        "%s, the latest report. Hubs such as FluSight name a round for the period after that: if "
        "yours does, give %s.",
        said,
        (later or ["that date as `reference_date=`"])[0],
    )


def _point_rows(
    forecast: ForecastDraws, target: str, horizon: np.ndarray, wanted: np.ndarray, paths: np.ndarray
) -> list[pd.DataFrame]:
    keep = wanted & forecast.future["ahead"].values
    draws = forecast.future["draws"].values[..., keep]
    dates = np.datetime_as_string(forecast.future["date"].values[keep], "D")

    def rows(output_type: str, names: list[str], values: np.ndarray) -> pd.DataFrame:
        columns = {
            "horizon": np.repeat(horizon[keep], len(names)),
            "target_end_date": np.repeat(dates, len(names)),
            "output_type_id": np.tile(names, len(dates)),
            "value": values.T.ravel(),
        }
        return pd.DataFrame(columns).assign(target=target, output_type=output_type)

    if not keep.any():
        return []
    parts = [rows("quantile", LEVEL_NAMES, intervals.quantiles(draws, QUANTILE_LEVELS))]
    if paths.size:
        numbers = [str(number + 1) for number in range(paths.size)]
        parts.append(rows("sample", numbers, draws.reshape(-1, len(dates))[paths]))
    return parts


def _peak_rows(forecast: ForecastDraws, target: str) -> list[pd.DataFrame]:
    """The season's peak, which has no horizon or end date: its size and a pmf over dates."""
    peak = forecast.peak(whole_season=True)
    size = {
        "target": f"peak {target}",
        "output_type": "quantile",
        "output_type_id": LEVEL_NAMES,
        "value": intervals.quantiles(peak.size.values, QUANTILE_LEVELS),
    }
    week = {
        "target": f"peak week {target}",
        "output_type": "pmf",
        "output_type_id": np.datetime_as_string(peak.probability["date"].values, "D"),
        "value": peak.probability.values,
    }
    return [pd.DataFrame(size), pd.DataFrame(week)]


def _horizons(forecast: ForecastDraws, reference: np.datetime64) -> np.ndarray:
    """Each forecast point's distance from the reference date, in the data's own periods."""
    days = (forecast.cells["date"].values - reference) / np.timedelta64(1, "D")
    return np.rint(days / _period(days)).astype(int)[forecast.cells["time"].values > 0]


def _period(days: np.ndarray) -> float:
    """Days from one point to the next. Weeks may skip one, and months differ in length."""
    steps = np.diff(days)
    return np.median(steps) if np.median(steps) < SHORTEST_MONTH else steps.mean()


def _path_indices(forecast: ForecastDraws, samples: int) -> np.ndarray:
    """Draws spread evenly over the chains, so that the paths are nearly independent."""
    available = forecast.cells.sizes["chain"] * forecast.cells.sizes["draw"]
    if whole_number("samples", samples, least=0) > available:
        raise ValueError(f"samples={samples} is more than the fit's {available} draws")
    return np.linspace(0, available, samples, endpoint=False).astype(int)


def _locations(singles: list[ForecastDraws], location: str | Mapping[str, str] | None) -> list[str]:
    if isinstance(location, Mapping):
        if absent := [each.name for each in singles if each.name not in location]:
            raise ValueError(f"location has no code for {absent[0]!r}")
        codes = [location[str(each.name)] for each in singles]
    elif location is not None:
        codes = [location] * len(singles)
    elif singles[0].name is None:
        raise ValueError("this data has no name: pass location=, the hub's code for the place")
    else:
        codes = [str(each.name) for each in singles]
    if not all(isinstance(code, str) for code in codes):
        raise TypeError("a location must be text, such as '06', so that leading zeros are kept")
    if len(set(codes)) < len(codes):
        raise ValueError("each place needs its own location: pass a mapping from places to codes")
    return codes


def _date(value: Any) -> np.datetime64:
    try:
        # Through text, and in ISO form only: 03/04/2024 has two readings.
        return np.datetime64(pd.to_datetime(str(value), format="ISO8601").date().isoformat(), "D")
    except ValueError:
        raise ValueError(
            f"`reference_date=` must be a date such as 2024-11-23, not {value!r}"
        ) from None
