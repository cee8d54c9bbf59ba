"""Influenza-like illness in ten regions, beside the forecasts that teams made at the time.

The counts fitted are 100 × the weighted percentage, rounded, which is the target itself. Visits
over patients is another quantity, up to a quarter lower in some regions, and its future patients
are unknown. The data are revised, and the teams' were not, so the comparison flatters our models.
"""

from functools import cache

import numpy as np
import pandas as pd

from benchmarks.surveillance.forecasts import Sampler, rest_of_season, seed_of
from benchmarks.surveillance.models import Entry
from benchmarks.surveillance.scoring import CELL, ratios
from benchmarks.surveillance.section import Section, Tables, data_folder
from jaxfts import Curves
from jaxfts.data.calendars import SATURDAY, Calendar

REFERENCE, STEPS = "UnwghtAvg", 4
SEASONS = ("2016-17", "2017-18")
YEARS = np.arange(2010, 2018)
# From August, when illness is lowest, so that every origin has weeks of its season behind it.
CALENDAR = Calendar("week", start=31, day=SATURDAY, weeks="mmwr")


@cache
def _regions() -> Curves:
    table = pd.read_csv(data_folder("ilinet") / "regions.csv").query("location != 'US'")
    wide = table.pivot(index="location", columns="date", values="weighted_ili")
    dates = CALENDAR.dates(YEARS)
    values = np.stack([wide.reindex(columns=season.astype(str)) for season in dates], axis=1)
    return Curves(
        np.round(100 * values),
        seasons=YEARS,
        places=list(wide.index),
        dates=dates,
        name="ILINet",
        _calendar=CALENDAR,
    )


@cache
def _teams() -> pd.DataFrame:
    files = {season: data_folder("ilinet") / f"forecasts_{season}.csv" for season in SEASONS}
    parts = [pd.read_csv(path).assign(season=season) for season, path in files.items()]
    return pd.concat(parts).rename(columns={"step": "horizon"})


class Ilinet(Section):
    name = "ilinet"

    def origins(self) -> list[str]:
        teams = _teams()
        if self.tuning:
            return sorted(set(teams["origin"][teams["season"] == SEASONS[0]]))[::2]
        return sorted(set(teams["origin"]))

    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame:
        (year,), (point,) = CALENDAR.locate(np.array([origin], "M8[D]"))
        data, seed = _regions().until(year), seed_of(origin)
        table = rest_of_season(data, point + 1, entry, sampler, seed=seed, pad_to=len(YEARS))
        return table[table["horizon"] <= STEPS]

    def tables(self, forecasts: pd.DataFrame) -> Tables:
        teams = _teams().merge(forecasts[[*CELL, "truth"]].drop_duplicates(CELL))
        ours = forecasts.merge(teams[["origin", "season"]].drop_duplicates())
        subsets = {"all": ""} | {season: f"season == {season!r}" for season in SEASONS}
        subsets |= {f"step {step}": f"horizon == {step}" for step in range(1, STEPS + 1)}
        table = pd.concat([ours, teams[teams["model"] == REFERENCE]], ignore_index=True)
        yield f"Over {REFERENCE}", ratios(table, REFERENCE, subsets)
        for season, theirs in teams.groupby("season"):
            table = pd.concat([ours, theirs], ignore_index=True)
            yield f"Beside the teams in {season}", ratios(table, REFERENCE, {"all": ""})
