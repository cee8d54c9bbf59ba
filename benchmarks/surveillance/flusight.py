"""FluSight's influenza admissions, each round from its own release, beside the hub's models."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.surveillance.forecasts import (
    Sampler,
    convergence,
    quantile_columns,
    seed_of,
    sweeps_of,
)
from benchmarks.surveillance.models import Entry
from benchmarks.surveillance.scoring import CELL, peak_week_ratios, ratios, scored
from benchmarks.surveillance.section import Section, Tables, data_folder
from jaxfts import Fit
from jaxfts.files import atomic_path
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.releases import Releases, read_releases
from jaxfts.hubs.replay.comparison import Comparison
from jaxfts.hubs.submission import rows
from jaxfts.hubs.submission.cells import Cells, dates_needed, plan
from jaxfts.hubs.submission.known import Known, Selection, known_at
from jaxfts.hubs.submission.paths import Forecaster, Paths

WEEKLY, PEAK_SIZE, PEAK_WEEK = "wk inc flu hosp", "peak inc flu hosp", "peak week inc flu hosp"
ENSEMBLE, RIVALS = "FluSight-ensemble", ("UMass-flusion", "FluSight-baseline")
NATION, HORIZONS = "US", (0, 1, 2, 3)
NO_HORIZON = -1  # of a peak
PLACES = f"location != {NATION!r}"
BY_HORIZON = {f"horizon {h}": f"{PLACES} and horizon == {h}" for h in HORIZONS}
SEASONS = {"2023-24": "origin < '2024-08'", "2024-25": "origin > '2024-08'"}


@cache
def open_hub(incomplete: tuple[str, ...] = ()) -> Hub:
    return Hub(data_folder("flusight"), {"targets": {WEEKLY: {"incomplete": incomplete}}})


@cache
def all_releases() -> Releases:
    hub = open_hub()
    return read_releases(hub, hub.series(hub.in_order()[-1])[0])


@dataclass(frozen=True)
class _Counting(Forecaster):
    """The hub's forecaster, which also notes how long each fit ran."""

    sweeps: list[int] = field(default_factory=list)

    def _fit(self, *arguments: object, **options: object) -> Fit:
        fit = super()._fit(*arguments, **options)
        self.sweeps.append(sweeps_of(fit))
        return fit


def forecast_round(origin: str, releases: Releases, entry: Entry, sampler: Sampler) -> pd.DataFrame:
    """The weekly counts and, if the round asks for it, the peak, from the same paths."""
    if entry.pooled_with:
        raise ValueError("A hub's paths come from one model: evaluate a pool in another section.")
    hub = open_hub(entry.incomplete)
    round = hub.round(origin)
    known = known_at(hub, round, hub.series(round)[0], releases, Selection())
    wanted = (WEEKLY, PEAK_SIZE, PEAK_WEEK)
    planned = [cells for cells in plan(hub, round, known)[0] if cells.target.name in wanted]
    forecaster = _Counting(entry.build(), entry.joint, sampler | {"progress": False})
    paths = forecaster.paths(known, dates_needed(planned), seed_of(origin))
    table = pd.concat([_rows(cells, paths, known) for cells in planned], ignore_index=True)
    table.attrs = convergence(list(paths.verdicts.values()), forecaster.sweeps)
    return table


def _truth(locations: list[str], dates: np.ndarray) -> Paths:
    """The last release, as one path, so that the targets follow from it as from a forecast."""
    releases = all_releases()
    counts = pd.DataFrame(releases.counts[-1], releases.places, releases.dates.astype(str))
    counts = counts.reindex(index=locations, columns=dates.astype(str))
    return Paths(counts.to_numpy()[None], locations, dates, {})


def _rows(cells: Cells, paths: Paths, known: Known) -> pd.DataFrame:
    truth, name = _truth(paths.locations, paths.dates), cells.target.name
    if name == PEAK_WEEK:
        index = pd.MultiIndex.from_product([cells.dates.astype(str), cells.places])
        table = index.to_frame(index=False, name=["date", "location"]).assign(
            probability=rows._peak_time(cells, paths).ravel(),
            truth=rows._peak_time(cells, truth).ravel(),
        )
        return table.assign(target=name, horizon=NO_HORIZON)
    people = np.array([known.populations[place] for place in cells.places])
    table = pd.DataFrame(quantile_columns(rows._quantity(cells, paths, people))).assign(
        target=name,
        location=cells.places,
        horizon=cells.ids["horizon"].to_numpy(int) if name == WEEKLY else NO_HORIZON,
        truth=rows._quantity(cells, truth, people)[0],
    )
    return table[table["horizon"].isin(HORIZONS)] if name == WEEKLY else table


def _submissions(model: str) -> dict[str, str]:
    files = sorted((data_folder("flusight") / "model-output" / model).glob("*.csv"))
    return {path.stem.removesuffix(f"-{model}"): str(path) for path in files}


@cache
def _submitted(model: str) -> pd.DataFrame:
    text = {"location": str, "output_type_id": str}
    table = pd.concat(pd.read_csv(path, dtype=text) for path in _submissions(model).values())
    table = table.rename(columns={"reference_date": "origin"})
    return table.assign(horizon=table["horizon"].fillna(NO_HORIZON).astype(int))


def beside(forecasts: pd.DataFrame, target: str, models: tuple[str, ...]) -> pd.DataFrame:
    """Our forecasts of a target, and these hub models' of the same cells."""
    parts = [ours := forecasts[forecasts["target"] == target]]
    keys = [*CELL, "date"] if target == PEAK_WEEK else CELL
    for model in models:
        table = _submitted(model)
        table = table[table["target"] == target]
        if target == PEAK_WEEK:
            table = table.rename(columns={"output_type_id": "date", "value": "probability"})
        else:
            table = table[table["output_type"] == "quantile"]
            table = table.assign(level=table["output_type_id"].astype(float).map("q{:g}".format))
            table = table.pivot(index=CELL, columns="level", values="value").reset_index()
        parts.append(table.merge(ours[[*keys, "truth"]].drop_duplicates(keys)).assign(model=model))
    return pd.concat(parts, ignore_index=True)


class Flusight(Section):
    name = "flusight"

    def origins(self) -> list[str]:
        rounds = list(_submissions(ENSEMBLE))
        return rounds[1::2] if self.tuning else rounds

    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame:
        return forecast_round(origin, all_releases(), entry, sampler)

    def tables(self, forecasts: pd.DataFrame) -> Tables:
        scopes = {"places": PLACES, "nation": f"location == {NATION!r}"}
        seasons = {name: f"{PLACES} and {query}" for name, query in SEASONS.items()}
        weekly = beside(forecasts, WEEKLY, (ENSEMBLE,))
        yield f"Over {ENSEMBLE}", ratios(weekly, ENSEMBLE, scopes | BY_HORIZON | seasons)
        weekly = beside(forecasts, WEEKLY, (ENSEMBLE, *RIVALS))
        yield "Beside the hub's models, on the cells they share", ratios(weekly, ENSEMBLE, scopes)
        self._plot(scored(weekly))
        if (forecasts["target"] == PEAK_SIZE).any():
            sizes = beside(forecasts, PEAK_SIZE, (ENSEMBLE,))
            yield "The peak's size", ratios(sizes, ENSEMBLE, scopes)
            weeks = beside(forecasts, PEAK_WEEK, (ENSEMBLE,)).query(PLACES)
            yield "The peak's week, in the places", peak_week_ratios(weeks, ENSEMBLE)

    def _plot(self, cells: pd.DataFrame) -> None:
        if (cells := cells.query(PLACES)).empty:
            return
        season = np.select([cells.eval(query) for query in SEASONS.values()], list(SEASONS), "")
        cells = cells.assign(round=cells["origin"], season=season, scope="place")
        name = "skill-by-horizon" + "-tuning" * self.tuning
        with atomic_path(self.out / f"{name}.png") as path:
            Comparison(cells, pd.DataFrame(), ENSEMBLE).plot().savefig(path, dpi=90)
