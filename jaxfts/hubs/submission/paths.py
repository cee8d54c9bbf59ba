"""From what was known to joint paths of the counts, on the dates that a round asks about."""

import inspect
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxfts import fitting
from jaxfts.assembly import Model
from jaxfts.assembly.checks import check_fittable
from jaxfts.assembly.specification import has_term
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.hubs.submission.cells import Cells
from jaxfts.hubs.submission.known import Known
from jaxfts.results.diagnostics import MIN_ESS, ConvergenceWarning, Verdict
from jaxfts.results.fit import Fit, assess
from jaxfts.results.forecasts.seasons import plan, upcoming
from jaxfts.results.forecasts.simulation import simulate_forecast
from jaxfts.sampling.devices import Work
from jaxfts.sampling.run import Settings
from jaxfts.studies.engine.seeds import spawned_seeds
from jaxfts.studies.method import Method, predict
from jaxfts.terms import Trend

# A forecast has this many paths, however long the run, so that 40 lie below the 1% quantile.
PATHS = 4000
# Paths simulated at once. A whole season of all of them, for 50 places, would take over 1 GB.
_BLOCK = 400
# Sampling stops here, since a hub has a deadline. For 50 places, this many sweeps take minutes.
_MAX_SWEEPS = 10_000
# The arguments of `fit` that a user may give. A round's dates settle `seasons`.
_SAMPLER = [name for name in [*inspect.signature(fitting.fit).parameters][2:] if name != "seasons"]


@dataclass(frozen=True)
class Paths:
    """Joint sample paths of the counts, (path, location, date), and the verdicts on their fits.

    A reported cell holds its count in every path. An unreported one of a past season is NaN.
    """

    counts: np.ndarray
    locations: list[str]
    dates: np.ndarray
    verdicts: dict[str, Verdict]

    def at(self, places: np.ndarray, dates: np.ndarray) -> np.ndarray:
        """The paths of these cells, which broadcast together."""
        index = {name: row for row, name in enumerate(self.locations)}
        rows = np.vectorize(index.__getitem__, otypes=[int])(places)
        return self.counts[:, rows, np.searchsorted(self.dates, dates)]


class Part(NamedTuple):
    """One count's part of a submission, with the names of its places."""

    known: Known
    cells: list[Cells]
    paths: Paths
    names: Mapping[str, str]


@dataclass(frozen=True)
class Forecaster:
    """A `Model` with the arguments of `fit`, or a method as studies take it."""

    model: Model | Method
    joint: bool
    sampler: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.model, Model) or callable(self.model)):
            raise TypeError(
                "A model must be a jaxfts.Model or a callable method(data, rng), not "
                f"{type(self.model).__name__}."
            )
        if unknown := [name for name in self.sampler if name not in _SAMPLER]:
            raise TypeError(
                f"There is no argument {unknown[0]!r}; fit's are {', '.join(_SAMPLER)}."
            )

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `fit`. Without `draws` it converges, and keeps a draw for each path.

        The draws of 50 places take most of the memory, and more of them would go unused. With a
        trend a draw holds every cell's, so each serves two paths.
        """
        if "draws" in self.sampler:
            return dict(self.sampler)
        kept = (
            PATHS // 2 if isinstance(self.model, Model) and has_term(self.model, Trend) else PATHS
        )
        draws = math.ceil(kept / self._chains)
        return {"ess": MIN_ESS, "draws": draws, "max_sweeps": _MAX_SWEEPS} | dict(self.sampler)

    @property
    def _chains(self) -> int:
        return whole_number("chains", self.sampler.get("chains", Settings.chains), least=1)

    def work(self, knowns: Iterable[Known]) -> Work | None:
        """What a sweep of the largest fit covers, since the fits are made one at a time."""
        if not isinstance(self.model, Model):
            return None
        shapes = (known.data.values.shape[0 if self.joint else -2 :] for known in knowns)
        return Work.of(self.model, self._chains, max(map(math.prod, shapes), default=0))

    def paths(self, known: Known, dates: np.ndarray, seed: int, count: int = PATHS) -> Paths:
        data, places = known.data, known.data.places or ()
        together = self.joint and len(places) > 1
        parts = [data] if together else [data.place(name) for name in places]
        seeds = spawned_seeds(seed, len(parts)) if parts[1:] else [seed]
        if isinstance(self.model, Model):
            for part in parts:
                self._check(part, self.model)
        drawn, verdicts = [], {}
        for part, own_seed in zip(parts, seeds, strict=True):
            if isinstance(self.model, Model):
                seasons = _seasons_to(part, dates[-1])
                fit = self._fit(part, self.model, own_seed, seasons)
                verdicts[known.label(None if part is data else part.name)] = assess(fit, seasons)
                drawn.append(_simulated(fit, seasons, dates, count))
            else:
                drawn.append(_predicted(self.model, part, dates, count, own_seed))
        counts = np.concatenate(drawn, axis=1)
        if known.series.definition.below_population and known.populations:
            counts = np.minimum(counts, [[known.populations[place] - 1] for place in places])
        return Paths(known.with_totals(counts), known.locations, dates, verdicts)

    def _check(self, data: Curves, model: Model) -> None:
        try:
            check_fittable(data, model, self.sampler.get("precision", Settings.precision))
        except ValueError as error:
            raise ValueError(f"{data.name} cannot be fitted. {error}") from None

    def _fit(self, data: Curves, model: Model, seed: int, seasons: int) -> Fit:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the caller has the verdict
            return fitting.fit(data, model, seed=seed, seasons=seasons, **self.settings)


def _seasons_to(data: Curves, last: np.datetime64) -> int:
    seasons = 1
    while np.nanmax(upcoming(data, seasons)[-1].dates) < last:
        seasons += 1
    return seasons


def _simulated(fit: Fit, seasons: int, dates: np.ndarray, count: int) -> np.ndarray:
    """Paths from evenly spaced draws. A short run's draws are each used more than once."""
    posterior, counts = fit._posterior, _reported(fit.data, dates, count)
    planned, _ = plan(fit.data, fit.model, seasons)
    chains, draws = (posterior.draws.sizes[name] for name in ("chain", "draw"))
    chosen = np.linspace(0, draws, math.ceil(count / chains), endpoint=False).astype(int)
    rng, done = posterior.generator(None), 0
    for block in np.array_split(chosen, min(math.ceil(count / _BLOCK), len(chosen))):
        part = replace(posterior, draws=posterior.draws.isel(draw=block))
        cells = simulate_forecast(part, planned, int(rng.integers(2**63))).cells
        _, into, taken = np.intersect1d(
            dates, cells["date"].values.astype("M8[D]"), return_indices=True
        )
        drawn = cells["draws"].values[..., taken].reshape(-1, counts.shape[1], len(taken))
        counts[done : done + len(drawn), :, into] = drawn[: count - done]
        done += len(drawn)
    return counts


def _predicted(
    method: Method, data: Curves, dates: np.ndarray, count: int, seed: int
) -> np.ndarray:
    draws = predict(method, data, np.random.default_rng(seed)).draws
    if draws is None:
        raise ValueError("A hub's targets need sample paths, and this method returns no draws.")
    own = np.asarray(data.dates)[data.exists][-draws.shape[-1] :]
    if dates[-1] > own[-1]:
        raise ValueError(
            f"A method forecasts to the season's end, {own[-1]}, and the round asks for "
            f"{dates[-1]}: choose another `season_start=`."
        )
    counts = _reported(data, dates, count)
    _, into, taken = np.intersect1d(dates, own, return_indices=True)
    chosen = np.linspace(0, len(draws), count, endpoint=False).astype(int)
    drawn = draws[..., taken][chosen].reshape(count, -1, len(taken))
    counts[..., into] = np.where(np.isnan(counts[..., into]), drawn, counts[..., into])
    return counts


def _reported(data: Curves, dates: np.ndarray, count: int) -> np.ndarray:
    """The reported counts as (path, place, date), with NaN where there is no report."""
    values = np.atleast_2d(data.values[..., data.exists])
    counts = np.full((count, len(values), len(dates)), np.nan)
    _, into, taken = np.intersect1d(dates, np.asarray(data.dates)[data.exists], return_indices=True)
    counts[..., into] = values[:, taken]
    return counts
