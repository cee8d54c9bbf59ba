"""What was known for a round. Nothing else reaches a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfts.data.calendars import Calendar
from jaxfts.data.curves import Curves
from jaxfts.data.exclusion import without
from jaxfts.data.validation import MOST_RELEASES
from jaxfts.hubs.config.hub import CountTarget, Hub
from jaxfts.hubs.config.releases import Releases
from jaxfts.hubs.config.seasons import find_calendar
from jaxfts.hubs.config.tasks import Round

# A total may differ from its places' sum by this share, as when it includes a small territory.
_TOTAL_TOLERANCE = 0.02


@dataclass(frozen=True)
class Selection:
    """The user's choices about the data."""

    locations: Collection[str] | None = None
    season_start: int | str | None = None
    exclude: Sequence[Any] | None = None


@dataclass(frozen=True)
class Known:
    """One count, as it stood for one round.

    Attributes:
        data: The places to fit, with their populations as the exposure, and the earlier releases.
        issued: The date of its release.
        totals: The locations that are sums, and their places.
        populations: Those of the places and the totals. It is empty if a place has none.
    """

    series: CountTarget
    data: Curves
    calendar: Calendar
    issued: np.datetime64
    totals: dict[str, list[str]]
    populations: dict[str, float]
    notes: tuple[str, ...]

    @property
    def previous(self) -> np.ndarray:
        """The counts of the release before, shaped like `data.values`; NaN if it has none."""
        before = np.nan if self.data.releases is None else self.data.releases[-1]
        return np.where(np.isfinite(self.data.values), before, np.nan)

    @property
    def locations(self) -> list[str]:
        return [*(self.data.places or ()), *self.totals]

    @property
    def dates(self) -> np.ndarray:
        """The dates of the data's cells, in order."""
        return np.asarray(self.data.dates)[self.data.exists]

    @property
    def latest_report(self) -> np.datetime64:
        return self.dates[np.isfinite(self.data.values[:, self.data.exists]).any(axis=0)][-1]

    def label(self, place: str | None) -> str:
        return self.series.target.name + ("" if place is None else f" in {place}")

    def with_totals(self, counts: np.ndarray) -> np.ndarray:
        """Append the totals to counts of (..., place, date), to give (..., location, date)."""
        places = self.data.places or ()
        sums = [
            counts[..., np.isin(places, members), :].sum(axis=-2, keepdims=True)
            for members in self.totals.values()
        ]
        return np.concatenate([counts, *sums], axis=-2)


def known_at(
    hub: Hub, round: Round, series: CountTarget, releases: Releases, asked: Selection
) -> Known:
    last = min(hub.cutoff(round), hub.first_forecast(round) - np.timedelta64(1, "D"))
    releases, notes = _in_time(hub, round, releases, last)
    in_time = releases.dates <= min(last, round.last_data_date or last)
    dates, counts = releases.dates[in_time], releases.counts[-1 - MOST_RELEASES :, :, in_time]
    latest = dict(zip(releases.places, counts[-1], strict=True))
    totals = _totals(latest, hub.profile.totals, notes)
    places, totals = _chosen(list(latest), totals, asked.locations)
    counts = counts[:, np.isin(releases.places, places)]
    if asked.locations is None and len(series.naming_ids) == 1:
        listed = series.ids[series.naming_ids[0]]
        if absent := [name for name in listed if name not in (*places, *totals)]:
            notes.append(f"There are no counts for {', '.join(absent)}, and so no forecast.")

    calendar = find_calendar(dates, counts[-1], asked.season_start)
    for first, end in series.definition.incomplete:
        if (inside := (dates >= first) & (dates <= end)).any():
            counts = np.where(inside, np.nan, counts)
            notes.append(
                f"The counts from {first} to {end} are left out: the hub's profile calls them "
                "incomplete."
            )
    years, points = calendar.locate(dates)
    seasons = np.arange(years[0], years[-1] + 1)
    grid = calendar.dates(seasons)
    values = np.full((*counts.shape[:2], *grid.shape), np.nan)
    values[..., years - years[0], points] = counts

    populations = _populations(hub.populations(series), places, totals, notes)
    people = np.array([populations.get(place, np.nan) for place in places])
    data = Curves(
        values[-1],
        np.broadcast_to(people[:, None], values.shape[1:3]) if populations else None,
        seasons=calendar.labels(seasons),
        places=places,
        dates=grid,
        name=series.target.name,
        releases=values[:-1],
        _calendar=calendar,
    )
    data = without(data, asked.exclude)
    return Known(series, data, calendar, releases.issued[-1], totals, populations, tuple(notes))


def _in_time(
    hub: Hub, round: Round, releases: Releases, last: np.datetime64
) -> tuple[Releases, list[str]]:
    """The releases that the round may use; or without any, the first one cut at `last`."""
    usable, notes = releases.in_time(hub, round), []
    is_withheld = round.deadline is not None and (releases.issued[~usable] <= round.deadline).any()
    if is_withheld and hub.profile.data_cutoff is None:
        notes.append(
            "Some data from before the hub's deadline is not used, since it may show what the "
            "round forecasts. If teams did have it, set data_cutoff in a `profile=`."
        )
    if usable.any() and len((out := releases.until(releases.issued[usable][-1])).dates):
        if not releases.has_own(hub, round):
            notes.append(
                f"The hub has no release of this round's own, so that of {out.issued[-1]} is "
                "used. If the round is open, update your clone."
            )
        return out, notes
    if not len((out := releases.backdated(last)).dates):
        raise ValueError(f"The hub has no counts from before round {round.id}: try a later one.")
    notes.append(
        f"The hub keeps no release from before {last}, so that of {releases.issued[0]} was cut "
        "there. It holds revisions that were not known for this round."
    )
    return out, notes


def _totals(
    counts: dict[str, np.ndarray], declared: Mapping[str, Any] | None, notes: list[str]
) -> dict[str, list[str]]:
    """The profile's totals, or else the largest place, if the counts bear them out."""
    largest = max(counts, key=lambda place: float(np.nansum(counts[place])))
    candidates = {largest: "all"} if declared is None else declared
    totals, others = {}, []
    for name, members in candidates.items():
        if members == "all":
            members = [place for place in counts if place not in candidates]
        members = [place for place in members if place in counts and place not in candidates]
        own = counts.get(name, np.nan)
        gap = np.nansum(np.abs(own - np.nansum([counts[place] for place in members], axis=0)))
        if members[1:] and gap <= _TOTAL_TOLERANCE * np.nansum(own):
            totals[name] = members
        elif declared is not None and name in counts:
            others.append(name)
    if others:
        subject = f"Each of {', '.join(others)}" if others[1:] else others[0]
        notes.append(f"{subject} is not the sum of its places' counts, so it is fitted as a place.")
    return totals


def _chosen(
    names: list[str], totals: dict[str, list[str]], asked: Collection[str] | None
) -> tuple[list[str], dict[str, list[str]]]:
    """The places to fit, and the totals. One that is asked for without its places is a place."""
    wanted = {*names, *totals} if asked is None else {asked} if isinstance(asked, str) else {*asked}
    if not wanted or not wanted <= {*names, *totals}:
        unknown = ", ".join(map(repr, wanted - {*names, *totals}))
        raise ValueError(f"The hub has no counts for {unknown}: choose from {', '.join(names)}.")
    totals = {name: each for name, each in totals.items() if {name, *each} <= wanted}
    return [name for name in names if name in wanted and name not in totals], totals


def _populations(
    listed: dict[str, float], places: list[str], totals: dict[str, list[str]], notes: list[str]
) -> dict[str, float]:
    if absent := [place for place in places if place not in listed]:
        notes.append(
            f"The hub gives no population for {absent[0]}, so the counts are fitted without any. "
            "A `profile=` can name a table of them."
        )
        return {}
    sums = {name: sum(listed[place] for place in members) for name, members in totals.items()}
    return {name: (sums | listed)[name] for name in (*places, *totals)}
