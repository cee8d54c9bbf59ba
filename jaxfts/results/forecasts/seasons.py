"""Which seasons a forecast covers, and what is known of them: calendar, exposure, predictors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxfts.assembly import Model
from jaxfts.assembly.parts import family_class
from jaxfts.data.curves import Curves, next_seasons
from jaxfts.data.validation import by_season, numbers, whole_number
from jaxfts.memory import available_memory
from jaxfts.model.inputs.seasons import Season, seasons_of
from jaxfts.results.forecasts.covariates import with_covariates

# Far past any use, and short of the year 10,000. Even a few draws would take minutes beyond it.
MAX_SEASONS = 5000
# The counts and the log mean, each held twice while the seasons are joined.
_BYTES_PER_DRAWN_CELL = 4 * 8


def checked_count(seasons: int, data: Curves, draws: int) -> int:
    """Refuse a number of seasons that cannot be forecast from `draws` draws, over all chains."""
    if (seasons := whole_number("seasons", seasons, least=1)) == 1:
        return seasons
    each, free = _BYTES_PER_DRAWN_CELL * draws * data.values[..., -1, :].size, available_memory()
    most = min(max(free // each, 1), MAX_SEASONS)
    if seasons <= most:
        return seasons
    if most == MAX_SEASONS:
        raise ValueError(
            f"a forecast covers at most {MAX_SEASONS:,} seasons, not {seasons:,}: ask for fewer "
            "with `seasons=`"
        )
    raise MemoryError(
        f"A forecast of {seasons:,} seasons from {draws:,} draws needs "
        f"{seasons * each / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free: ask for "
        f"`seasons={most}` at most, or fit with fewer draws."
    )


def plan(
    data: Curves,
    model: Model,
    count: int,
    *,
    exposure: ArrayLike | None = None,
    predictors: ArrayLike | pd.DataFrame | None = None,
    trials: ArrayLike | None = None,
    covariates: Any = None,
) -> tuple[list[Season], list[str]]:
    """The seasons to forecast with their inputs, and notes of what had to be assumed."""
    seasons = upcoming(data, count)
    seasons, notes = _with_exposure(seasons, data, exposure)
    seasons = _with_predictors(seasons, data, predictors)
    seasons = with_covariates(seasons, data, covariates)
    return _with_trials(seasons, data, trials, needed=family_class(model.family).uses_trials), notes


def upcoming(data: Curves, count: int) -> list[Season]:
    """The open season, if any, and those after it, with the last exposure and predictors."""
    last = seasons_of(data)[-1]
    seasons = [last] if last.ahead.any() else []
    if count == len(seasons):
        return seasons
    labels, dates, exists = next_seasons(data, count - len(seasons))
    latest = np.flatnonzero(last.exists)[-1]
    blank = replace(
        last,
        index=None,
        values=np.full_like(last.values, np.nan),
        exposure=np.broadcast_to(last.exposure[:, [latest]], last.exposure.shape),
        trials=np.full_like(last.values, np.nan),
        covariates=np.full_like(last.covariates, np.nan),
    )
    return seasons + [
        replace(
            blank, label=label, exists=exists[i], dates=last.dates if dates is None else dates[i]
        )
        for i, label in enumerate(labels)
    ]


def _with_exposure(
    seasons: list[Season], data: Curves, exposure: ArrayLike | None
) -> tuple[list[Season], list[str]]:
    """Set the exposure that the user gave, or else say that it was carried forward."""
    if exposure is not None:
        if not data.has_exposure:
            raise ValueError("exposure= has no units to go by: the fit's data had no exposure")
        return _with_cells(seasons, data, "exposure", exposure), []
    if not (data.has_exposure and _new_labels(seasons)):
        return seasons, []
    note = f"Exposure for {_new_labels(seasons)} is carried forward from {data.seasons[-1]}."
    return seasons, [note]


def _with_trials(
    seasons: list[Season], data: Curves, trials: ArrayLike | None, *, needed: bool
) -> list[Season]:
    if not needed:
        if trials is not None:
            raise ValueError("trials= is for the binomial family, and this fit has another")
        return seasons
    if trials is not None:
        seasons = _with_cells(seasons, data, "trials", trials)
    for season in seasons:
        if np.isnan(season.trials[season.ahead]).any():
            raise ValueError(
                f"the binomial family needs the number of trials in {season.label}: "
                "give them with `trials=`, beside the missing counts too (in Python, forecast() "
                "also takes them)"
            )
    # An earlier cell with neither a count nor trials adds nothing to its season.
    return [replace(season, trials=np.nan_to_num(season.trials)) for season in seasons]


def _with_predictors(
    seasons: list[Season], data: Curves, predictors: ArrayLike | pd.DataFrame | None
) -> list[Season]:
    new = [season for season in seasons if season.is_new]
    if data.predictors is None or not new:
        if predictors is not None:
            why = (
                "the data holds those of the season" if data.predictor_names else "the fit has none"
            )
            raise ValueError(f"predictors= is not needed: {why}")
        return seasons
    if predictors is None:
        raise ValueError(
            f"forecasting {_new_labels(seasons)} needs {', '.join(data.predictor_names)} for each "
            "season past the data: add that season to the data with its counts missing (in Python, "
            "pass predictors= to forecast())"
        )
    rows = _predictor_rows(predictors, data, [season.label for season in new])
    filled = [replace(season, predictors=rows[:, i]) for i, season in enumerate(new)]
    return seasons[: -len(new)] + filled


def _predictor_rows(given: Any, data: Curves, labels: list[Any]) -> np.ndarray:
    """The predictors of the new seasons, as (places, seasons, predictors)."""
    names = list(data.predictor_names)
    if isinstance(given, pd.Series) and set(names) <= set(map(str, given.index)):
        given = pd.DataFrame([given.to_dict()])  # one season's row
    if isinstance(given, pd.DataFrame):
        given = given.rename(columns=str)
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"predictors has no column {', '.join(map(repr, absent))}")
        given = given[names]
    rows = numbers(by_season(given, labels), "predictors")
    shape = (len(data.places or [None]), len(labels), len(names))
    if rows.ndim < 2 and rows.size == len(labels) * len(names) and 1 in shape[1:]:
        rows = rows.reshape(shape[1:])
    if rows.shape not in (shape, shape[1:]):
        raise ValueError(
            f"predictors must have shape {shape[1:]}, a row for each season past the data and a "
            f"column for each of {', '.join(names)}, not {rows.shape}"
        )
    if not np.isfinite(rows).all():
        *_, season, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(f"predictor {names[column]!r} is missing for {labels[season]}")
    return np.broadcast_to(rows, shape)


def _with_cells(seasons: list[Season], data: Curves, name: str, given: Any) -> list[Season]:
    """Set exposure or trials: of the new seasons, or of the open season's remainder too."""
    if data.places is None and isinstance(given, pd.Series | pd.DataFrame):
        labels = [each.label for each in seasons if each.is_new or each.label in given.index]
        given = by_season(given, labels)
    cells = numbers(given, name)
    places, points = seasons[0].values.shape
    new = sum(season.is_new for season in seasons) or 1
    if cells.ndim == 0:
        cells = np.full((places, new, points), cells)
    else:
        cells = cells if data.places else cells[None]
        cells = cells[..., None] if cells.ndim == 2 else cells
        shapes = [(places, rows, width) for rows in (new, len(seasons)) for width in (1, points)]
        if cells.shape not in shapes:
            shape = (places, new) if data.places else (new,)
            raise ValueError(
                f"{name} must be one number, or have shape {shape} or {(*shape, points)} "
                f"with a row for each season past the data, not {np.shape(given)}"
            )
    unchanged = len(seasons) - cells.shape[1]
    changed = []
    for season, row in zip(seasons[unchanged:], cells.swapaxes(0, 1), strict=True):
        merged = np.where(season.ahead, row, getattr(season, name))
        _check_cells(name, merged[season.ahead], season.label)
        changed.append(replace(season, **{name: merged}))
    return seasons[:unchanged] + changed


def _check_cells(name: str, cells: np.ndarray, label: Any) -> None:
    if name == "exposure":
        valid, rule = cells > 0, "positive"
    else:
        valid, rule = (cells >= 0) & (cells == np.round(cells)), "whole numbers, not negative"
    if not (valid := valid & np.isfinite(cells)).all():
        raise ValueError(f"{name} must be {rule}, but {label} has {cells[~valid][0]:g}")


def _new_labels(seasons: list[Season]) -> str:
    return ", ".join(str(season.label) for season in seasons if season.is_new)
