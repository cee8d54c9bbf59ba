"""Refusals that come before anything compiles."""

import math

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.memory import available_memory
from jaxfts.model import Model
from jaxfts.model.specification import factor_count
from jaxfts.model.splines import ThinPlate
from jaxfts.sampling.run import Settings

MIN_SEASONS = 3  # with fewer, a mean, a variance and a persistence cannot be told apart
_COPIES = 3  # the draws, their labelled copy, and room to forecast from them
# Above this, float32 rounds a binomial cell's log-likelihood by more than about 0.001.
_FLOAT32_TRIALS = 20_000


def check_fittable(data: Curves, model: Model) -> None:
    """Raise an error that says what is needed, if this model cannot be fitted to these data."""
    if not isinstance(data, Curves):
        raise TypeError(
            f"data must be a jaxfts.Curves, not {type(data).__name__}; wrap a (seasons, points) "
            "array in jaxfts.Curves, or read a table with jaxfts.read_counts."
        )
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxfts.Model, not {type(model).__name__}.")
    _check_counts(data, model)
    _check_basis(data, model)
    if data.predictors is not None:
        rows = data.predictors.reshape(-1, len(data.predictor_names))
        constant = np.ptp(rows, axis=0) <= 1e-12 * np.abs(rows).max(axis=0)
        if constant.any():
            raise ValueError(
                f"The predictor {data.predictor_names[constant.argmax()]!r} is constant, so its "
                "effect cannot be told from the mean; drop it."
            )


def _check_counts(data: Curves, model: Model) -> None:
    seen = np.isfinite(data.values)
    seasons = int(seen.any(axis=-1).reshape(-1, seen.shape[-2]).any(axis=0).sum())
    if seasons < MIN_SEASONS:
        raise ValueError(
            f"The data have counts in {seasons} season(s), and learning how seasons vary needs "
            f"at least {MIN_SEASONS}; give more history."
        )
    if not data.values[seen].any():
        raise ValueError(
            "Every observed count is zero, which says nothing of level or shape; give a series "
            "with at least one case."
        )
    if model.family == "binomial" and data.trials is None:
        raise ValueError("The binomial family needs the number of trials; give Curves(trials=...).")
    if model.family == "gaussian":
        for rate in (data.values / data.exposure).reshape(-1, *seen.shape[-2:]):
            rate = rate[np.isfinite(rate)]
            if len(rate) > 1 and np.ptp(rate) <= 1e-9 * rate.max():
                raise ValueError(
                    "A series has a constant rate, so the Gaussian family would have no variance; "
                    'use family="negative_binomial".'
                )


def _check_basis(data: Curves, model: Model) -> None:
    points = data.values.shape[-1]
    if model.basis is not None:
        if (rows := np.shape(model.basis)[0]) != points:
            raise ValueError(
                f"basis has {rows} rows but a season has {points} points; give one row to a point."
            )
        return
    splines = len(ThinPlate.at(data.points).penalty)
    if factor_count(model, splines) >= splines:
        raise ValueError(
            f"factors={model.factors} is more than a season of {points} points can carry; "
            f"use at most {splines - 1}."
        )


def check_precision(data: Curves, model: Model, settings: Settings) -> None:
    if settings.precision == "float32" and model.family == "binomial":
        trials = np.asarray(data.trials)[np.isfinite(data.values)].max()
        if trials > _FLOAT32_TRIALS:
            raise ValueError(
                f"float32 cannot hold the likelihood of {trials:,.0f} trials in a cell (the limit "
                f'is {_FLOAT32_TRIALS:,}); use precision="float64".'
            )


def check_memory(bytes_per_draw: int, settings: Settings) -> None:
    """Refuse a run whose results cannot fit. ``bytes_per_draw`` is for one chain of each fit."""
    free = available_memory()
    each = _COPIES * bytes_per_draw * settings.chains
    if each * settings.draws <= free:
        return
    cure = "use fewer chains or data sets"
    if fitting := free // each:
        thin = settings.thin * math.ceil(settings.draws / fitting)
        cure = f"thin={thin} with draws={settings.draws * settings.thin // thin} would fit"
    raise MemoryError(
        f"The results would need {each * settings.draws / 1e9:.3g} GB of memory, and "
        f"{free / 1e9:.3g} GB is free; {cure}."
    )
