"""One origin's forecast, as a table of quantiles. Its `attrs` say how the sampler did."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.surveillance.models import Entry
from jaxfts import Curves, Fit, Model, fitting
from jaxfts.results import intervals
from jaxfts.results.diagnostics import Verdict
from jaxfts.results.fit import assess
from jaxfts.results.forecasts.hub import QUANTILE_LEVELS
from jaxfts.sampling.lengthening import Goal, first_settings
from jaxfts.sampling.progress import progress_bar
from jaxfts.sampling.run import Settings

QUANTILES = [f"q{level:g}" for level in QUANTILE_LEVELS]
Sampler = dict[str, Any]


def seed_of(origin: str) -> int:
    return zlib.crc32(origin.encode())


def quantile_columns(draws: np.ndarray) -> dict[str, np.ndarray]:
    """`draws` is (path, cell)."""
    return dict(zip(QUANTILES, intervals.quantiles(draws[None], QUANTILE_LEVELS), strict=True))


def sweeps_of(fit: Fit) -> int:
    return fit.settings.chains * fit.settings.sweeps


def convergence(verdicts: Sequence[Verdict], sweeps: Sequence[int]) -> dict[str, Any]:
    """Of separate fits, the worst."""
    return {
        "ess": float(np.min([each.ess for each in verdicts])),
        "rhat": float(np.max([each.rhat for each in verdicts])),
        "converged": all(each.ok for each in verdicts),
        "sweeps": max(sweeps),
    }


def rest_of_season(
    data: Curves, observed: int, entry: Entry, sampler: Sampler, *, seed: int, pad_to: int
) -> pd.DataFrame:
    """Forecast the last season from its first `observed` points. The others are the truth."""
    known = data.until(data.seasons[-1], observed)
    parts = [known]
    if known.places and not entry.joint:
        parts = [known.place(name) for name in known.places]
    ahead = observed + np.flatnonzero(data.exists[-1, observed:])
    forecasts, verdicts, sweeps = {}, [], []
    for build in filter(None, (entry.build, entry.pooled_with)):
        for index, fit in _fits(parts, build(), sampler, seed, pad_to):
            own = fit.forecast()
            forecasts[index] = forecasts[index].pool(own) if index in forecasts else own
            verdicts.append(assess(fit))
            sweeps.append(sweeps_of(fit))
    draws = (forecasts[index].draws.values[..., -len(ahead) :] for index in range(len(parts)))
    found = [quantile_columns(each.reshape(np.prod(each.shape[:2]), -1)) for each in draws]
    places = data.places or (data.name,)
    table = pd.concat(map(pd.DataFrame, found), ignore_index=True)
    table = table.assign(
        location=np.repeat(places, len(ahead)),
        horizon=np.tile(np.arange(1, len(ahead) + 1), len(places)),
        truth=data.values[..., -1, ahead].ravel(),
    )
    table.attrs = convergence(verdicts, sweeps)
    return table


def _fits(
    parts: list[Curves], model: Model, sampler: Sampler, seed: int, pad_to: int
) -> Iterator[tuple[int, Fit]]:
    """As `fit_many`, but padded alike at every origin, so that a section compiles once."""
    options, goal = dict(sampler), None
    ess, max_sweeps = options.pop("ess", None), options.pop("max_sweeps", Goal.max_sweeps)
    if ess:
        goal = Goal(ess, options["draws"], max_sweeps)
        options["draws"] = first_settings(Settings(**options), goal).draws
    for index, fit in fitting.iter_fits(parts, model, seed=seed, pad_to=pad_to, **options):
        if isinstance(fit, Exception):
            raise fit
        with progress_bar(False, 0) as bar:
            finished = fitting._converged(fit._run, goal, bar) if goal else fit
        yield index, finished
