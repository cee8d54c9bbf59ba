"""FluSight rounds with faults planted in their releases, over the same model on the clean ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import binom

from benchmarks.surveillance import flusight
from benchmarks.surveillance.forecasts import Sampler
from benchmarks.surveillance.models import Entry
from benchmarks.surveillance.scoring import ratios
from benchmarks.surveillance.section import Section, Tables
from jaxfts.hubs.config.releases import Releases

# Each round, and the state whose last count is too large.
SPIKED = {
    "2023-12-23": "39",
    "2024-01-20": "08",
    "2024-03-16": "06",
    "2025-01-04": "13",
    "2025-02-15": "41",
    "2025-04-12": "36",
}
SPIKE = 7
# The weeks of the year that those rounds forecast, in the season before the first of them.
LOST_FROM, LOST_WEEKS = np.datetime64("2022-12-31"), 26
SHARE_KEPT, SHARE_OF_PLACES_SILENT = 0.2, 0.2


def plant(releases: Releases, cutoff: np.datetime64, place: str) -> Releases:
    """The releases up to `cutoff`, with lost reports in all and a spike in the last."""
    releases, rng = releases.until(cutoff), np.random.default_rng(0)
    counts, is_nation = releases.counts.copy(), releases.places == flusight.NATION
    weeks = (releases.dates - LOST_FROM).astype(int) // 7
    lost = (weeks >= 0) & (weeks < LOST_WEEKS)
    # One uniform for a cell, so that releases which agreed on it still do.
    uniform = rng.uniform(size=(len(releases.places), lost.sum()))
    reporting = rng.uniform(size=(len(releases.places), 1)) > SHARE_OF_PLACES_SILENT
    counts[..., lost] = reporting * binom.ppf(uniform, counts[..., lost], SHARE_KEPT)
    counts[-1, list(releases.places).index(place), -1] *= SPIKE
    # The nation must stay its places' sum, or it would be fitted as one of them.
    change = np.nansum((counts - releases.counts)[:, ~is_nation], axis=1, keepdims=True)
    counts[:, is_nation] = releases.counts[:, is_nation] + change
    return replace(releases, counts=counts)


class Planted(Section):
    name = "planted"

    @property
    def clean(self) -> Section:
        return flusight.Flusight(self.out)

    def origins(self) -> list[str]:
        return list(SPIKED)[::2] if self.tuning else list(SPIKED)

    def tasks(self) -> list[tuple[Section, str]]:
        return [(section, origin) for section in (self.clean, self) for origin in self.origins()]

    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame:
        hub = flusight.open_hub()
        releases = plant(flusight.all_releases(), hub.cutoff(hub.round(origin)), SPIKED[origin])
        return flusight.forecast_round(origin, releases, entry, sampler)

    def tables(self, forecasts: pd.DataFrame) -> Tables:
        subsets = {
            "places": flusight.PLACES,
            "the spiked place": "spiked",
            "the other places": f"{flusight.PLACES} and not spiked",
        } | flusight.BY_HORIZON
        for model, own in forecasts.groupby("model", sort=False):
            clean = self.clean.read([model]).assign(model="clean")
            table = pd.concat([own.assign(model="planted"), clean], ignore_index=True)
            table = table.assign(spiked=table["location"] == table["origin"].map(SPIKED))
            weekly = table[table["target"] == flusight.WEEKLY]
            yield f"{model}, over itself on clean data", ratios(weekly, "clean", subsets)
