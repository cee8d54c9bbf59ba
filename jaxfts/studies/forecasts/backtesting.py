"""Forecast the past from rolling origins, and score the forecasts."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.studies.arguments import as_list
from jaxfts.studies.forecasts import forecasting
from jaxfts.studies.forecasts.forecasters import Methods
from jaxfts.studies.forecasts.study import Study
from jaxfts.studies.forecasts.tasks import Origins, check_scorable

DEFAULT_METHODS = ("NB-FTS", "Mean-FDA", "RW-FDA")
DEFAULT_SEASONS = 5


def backtest(
    data: Curves,
    methods: Methods = DEFAULT_METHODS,
    *,
    seasons: int | str | Iterable[int | str] | None = None,
    observed: int | Iterable[int] | None = None,
    history: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = True,
) -> Study:
    """Forecast the rest of each season from what was known at each origin.

    Args:
        data: The counts, of one place or many.
        methods: Names, `Model`s, `FTS`s or callables ``method(data, rng)``; a dict names them.
        seasons: The labels of the seasons to forecast. By default, the last five that have a count
            after every origin.
        observed: How many points of the season are known: one number or several. By default, a
            quarter of the season.
        history: How many earlier seasons a method sees. By default, all.
        level: The probability of the intervals.
        seed: With a task's index, the source of that task's seed.
        out: A folder that takes each result as it finishes. The same call resumes from it.
        client: A ``dask.distributed.Client`` whose workers run the forecasts.
        device: "cpu" or "gpu", here or on the workers. By default, the one that suits the work.
        progress: Whether to show the device and a progress bar on a terminal.
    """
    if not isinstance(data, Curves):
        raise TypeError(f"data must be a jaxfts.Curves, not {type(data).__name__}.")
    origins = _origins(data, observed)
    tasks = Origins(
        data,
        seasons=_seasons(data, seasons, max(origins)),
        observed=origins,
        history=None if history is None else whole_number("history", history, least=1),
        seed=whole_number("seed", seed, least=0),
    )
    return forecasting.run(
        tasks, methods, level=level, out=out, client=client, device=device, progress=progress
    )


def _origins(data: Curves, observed: int | Iterable[int] | None) -> tuple[int, ...]:
    check_scorable(data)
    given = data.values.shape[-1] // 4 if observed is None else observed
    return tuple(whole_number("observed", each, least=0) for each in _listed(given, "observed"))


def _seasons(data: Curves, seasons: Any, observed: int) -> tuple[Any, ...]:
    labels = np.asarray(data.seasons).tolist()
    if seasons is None:
        scored = ~np.isnan(np.moveaxis(data.values, -2, 0)[..., observed:])
        seasons = [label for row, label in enumerate(labels) if row and scored[row].any()]
        if not seasons:
            raise ValueError(
                f"No season after the first has a count beyond its first {observed} points: "
                "lower `observed=`, or give data with more seasons."
            )
        return tuple(seasons[-DEFAULT_SEASONS:])
    chosen = []
    for season in _listed(seasons, "seasons"):
        known = data.until(season)
        if not known.exists[-1, observed:].any():
            raise ValueError(
                f"`observed={observed}` leaves nothing of season {season} to forecast: lower it."
            )
        chosen.append(labels[len(known.seasons) - 1])
    return tuple(_listed(chosen, "seasons"))


def _listed(given: Any, name: str) -> list[Any]:
    values = as_list(given)
    if not values:
        raise ValueError(f"`{name}=` is empty: give at least one.")
    if repeated := [value for value in values if values.count(value) > 1]:
        raise ValueError(f"`{name}=` has {repeated[0]} twice: give each once.")
    return values
