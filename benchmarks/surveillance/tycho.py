"""Long, clean series: the paper's backtest on Texas, and 24 states with five seasons each."""

from functools import cache

import numpy as np
import pandas as pd

import jaxfts
from benchmarks import paper_tables, places
from benchmarks.surveillance.forecasts import Sampler, rest_of_season, seed_of
from benchmarks.surveillance.models import Entry
from benchmarks.surveillance.scoring import ratios
from benchmarks.surveillance.section import Section, Tables

HORIZONS = {
    "all weeks": "",
    "weeks 1-4": "horizon <= 4",
    "week 5 on": "horizon > 4",
    **{f"week {week}": f"horizon == {week}" for week in (1, 2, 3, 4)},
    "weeks 5-13": "4 < horizon <= 13",
    "week 14 on": "horizon > 13",
}
TEXAS_YEARS = [year for era in paper_tables.ERAS.values() for year in era]
STATES, HISTORY, WEEKS_OBSERVED = 24, 5, (0, 10, 25, 40)
SEASONS, TUNING_SEASONS = 4, 2  # of each disease, evenly spread over its period

_texas = cache(jaxfts.datasets.texas_measles)


@cache
def _states(disease: str, last: int) -> jaxfts.Curves:
    return places.most_complete(jaxfts.datasets.tycho(disease).until(last), STATES)


class Texas(Section):
    name, reference = "texas", "paper"

    def origins(self) -> list[str]:
        years = TEXAS_YEARS[::4] if self.tuning else TEXAS_YEARS
        return [f"{year}-{observed:02}" for year in years for observed in paper_tables.ORIGINS]

    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame:
        year, observed = map(int, origin.split("-"))
        data, longest = _texas().until(year), len(_texas().until(TEXAS_YEARS[-1]).seasons)
        return rest_of_season(data, observed, entry, sampler, seed=seed_of(origin), pad_to=longest)

    def tables(self, forecasts: pd.DataFrame) -> Tables:
        table = forecasts.assign(season=forecasts["origin"].str[:4].astype(int))
        eras = {era: f"{y[0]} <= season <= {y[-1]}" for era, y in paper_tables.ERAS.items()}
        yield "Over NB-FTS", ratios(table, self.reference, HORIZONS | eras, "season")


class States(Section):
    name, reference = "states", "separate"

    @property
    def periods(self) -> dict[str, tuple[int, int]]:
        periods = places.TUNING if self.tuning else places.REPORTED
        return {name: periods[name] for name in places.US_DISEASES if name in periods}

    def origins(self) -> list[str]:
        count = TUNING_SEASONS if self.tuning else SEASONS
        return [
            f"{disease}-{year}-{observed:02}"
            for disease, period in self.periods.items()
            for year in np.linspace(*period, count).round().astype(int)
            for observed in WEEKS_OBSERVED
        ]

    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame:
        disease, year, observed = origin.split("-")
        data = _states(disease, self.periods[disease][1]).until(year).since(int(year) - HISTORY)
        seed = seed_of(origin)
        return rest_of_season(data, int(observed), entry, sampler, seed=seed, pad_to=HISTORY + 1)

    def tables(self, forecasts: pd.DataFrame) -> Tables:
        table = forecasts.assign(season=forecasts["origin"].str[:-3])
        diseases = {name: f"season.str.startswith({name!r})" for name in self.periods}
        origins = {f"from week {n}": f"origin.str.endswith('{n:02}')" for n in WEEKS_OBSERVED}
        subsets = diseases | HORIZONS | origins
        yield "Over separate NB-FTS fits", ratios(table, self.reference, subsets, "season")
