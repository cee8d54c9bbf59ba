"""A hub's folder: its rounds, and what each target means in terms of counts."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.hubs.config import guesses
from jaxfts.hubs.config.profile import Definition, Source, read_profile
from jaxfts.hubs.config.tables import numbers, read_table
from jaxfts.hubs.config.tasks import Round, Target, read_json, read_rounds

_USUAL_POPULATIONS = "auxiliary-data/locations.csv"
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_DAYS = {"day": 1, "week": 7}


@dataclass(frozen=True)
class CountTarget:
    """A target that is a count.

    Attributes:
        ids: The task IDs that tell its places apart, and their values.
        end: The task ID for the date forecast, if any.
    """

    target: Target
    definition: Definition
    ids: dict[str, tuple[str, ...]]
    end: str | None

    @property
    def naming_ids(self) -> list[str]:
        return [name for name, values in self.ids.items() if values[1:] or name == "location"]

    def places(self, table: pd.DataFrame) -> pd.Series:
        """Each row's place: its location, and its age group or the like if the hub has several."""
        if not self.naming_ids:
            return pd.Series(self.target.name, table.index, dtype=object)
        first, *rest = (table[name] for name in self.naming_ids)
        return first.str.cat(rest, sep=" / ") if rest else first


class Hub:
    def __init__(self, folder: str | os.PathLike[str], profile: Source = None) -> None:
        self.folder = Path(folder)
        self.rounds = read_rounds(self.folder)
        tasks = (task for each in self.rounds.values() for task in each.tasks)
        targets = dict.fromkeys(target.name for task in tasks for target in task.targets)
        self.profile = read_profile(profile, self.folder, targets)

    @cached_property
    def model_output(self) -> Path:
        """The folder that holds a folder of submissions for each model."""
        admin = self.folder / "hub-config" / "admin.json"
        name = read_json(admin).get("model_output_dir") if admin.is_file() else None
        return self.folder / (name or "model-output")

    def round(self, name: Any) -> Round:
        text = str(name.date() if hasattr(name, "date") else name)
        if text in self.rounds:
            return self.rounds[text]
        ordered = sorted(self.rounds)
        after = int(np.searchsorted(ordered, text))
        nearest = " or ".join(ordered[max(after - 1, 0) : after + 1])
        raise ValueError(
            f"The hub has no round {text}. Its rounds run from {ordered[0]} to {ordered[-1]}; "
            f"try {nearest}."
        )

    def cutoff(self, round: Round) -> np.datetime64:
        """The last day on which a release of the data could have come out for this round.

        A hub may take files long after a round's date, to let in late or retrospective forecasts.
        So a deadline past that date counts only until the eve of the first date forecast.
        """
        date = _date_of(round)
        if self.profile.data_cutoff is not None:
            return date + self.profile.data_cutoff * _DAY
        latest = max(date, self.first_forecast(round) - _DAY)
        return date if round.deadline is None else min(round.deadline, latest)

    def first_forecast(self, round: Round) -> np.datetime64:
        """The first date whose count the round must not see.

        It is the first date that the round asks for on or after its own, or that of horizon 1 if
        earlier. What it asks for before then is a hindcast. A profile's cutoff overrules this.
        """
        date, found = _date_of(round), list[np.datetime64]()
        if self.profile.data_cutoff is not None:
            return self.cutoff(round) + _DAY
        for task in round.tasks:
            horizons = task.listed(round.horizon)
            asked = [] if horizons else [*np.array(task.listed(round.end), "M8[D]")]
            for unit in {target.time_unit for target in task.targets} & {*_DAYS, "month"}:
                asked += [*self.end_dates(date, horizons, str(unit))]
                found += [*self.end_dates(date, [1], str(unit))]
            found += [each for each in asked if each >= date]
        return min(found, default=date + _DAY)

    def in_order(self) -> list[Round]:
        return sorted(self.rounds.values(), key=lambda each: str(self.cutoff(each)))

    def definitions(self, round: Round) -> dict[str, Definition]:
        return guesses.definitions(round, self.profile.targets)

    def series(self, round: Round) -> list[CountTarget]:
        definitions, found = self.definitions(round), dict[str, CountTarget]()
        timing = round.origin, round.horizon, round.end
        for task in round.tasks:
            for target in task.targets:
                if definitions[target.name].kind != "count":
                    continue
                new = CountTarget(target, definitions[target.name], {}, round.end)
                ids = found.setdefault(target.name, new).ids
                for name in set(round.free_ids) - {*timing, *target.keys}:
                    if listed := task.ids[name].listed:
                        ids[name] = tuple(dict.fromkeys([*ids.get(name, ()), *listed]))
        order = round.task_ids
        return [
            replace(each, ids={name: each.ids[name] for name in order if name in each.ids})
            for each in found.values()
        ]

    def populations(self, series: CountTarget) -> dict[str, float]:
        table = self._locations
        if not {"population", *series.naming_ids} <= set(table):
            return {}
        people = numbers(table["population"])
        return dict(zip(series.places(table)[people > 0], people[people > 0], strict=True))

    def place_names(self, series: CountTarget) -> dict[str, str]:
        table = self._locations
        if not {"location_name", *series.naming_ids} <= set(table):
            return {}
        return dict(zip(series.places(table), table["location_name"], strict=True))

    @cached_property
    def _locations(self) -> pd.DataFrame:
        path = self.folder / (self.profile.populations or _USUAL_POPULATIONS)
        if self.profile.populations is None and not path.is_file():
            return pd.DataFrame()
        table = read_table(path).rename(columns=self.profile.columns)
        if self.profile.populations and "population" not in table:
            raise ValueError(f"{path} has no column named population.")
        return table

    @cached_property
    def horizon_offset(self) -> int | None:
        """Days from an origin to its horizon 0: the profile's, or what the listed end dates imply.

        They imply it if the first and the last of them are that far from where horizons lead.
        """
        if self.profile.horizon_offset is not None:
            return self.profile.horizon_offset
        reached, listed = set(), set()
        for round in self.rounds.values():
            for task in round.tasks:
                units = {_DAYS.get(target.time_unit or "") for target in task.targets}
                ends, horizons = task.listed(round.end), task.listed(round.horizon)
                if ends and horizons and round.date is not None and len(units - {None}) == 1:
                    (days,) = filter(None, units)
                    reached |= {round.date + days * int(each) * _DAY for each in horizons}
                    listed |= {*ends}
        if not listed:
            return None
        first, last = (np.datetime64(end(listed)) - end(reached) for end in (min, max))
        return int(first.astype(int)) if first == last else None

    def end_dates(self, origins: Any, horizons: Any, unit: str) -> np.ndarray:
        """The date that each horizon stands for. A month's last day leads to last days."""
        start = np.asarray(origins, "M8[D]") + (self.horizon_offset or 0) * _DAY
        steps = np.asarray(horizons).astype(float).astype(int)
        if unit != "month":
            return start + steps * _DAYS[unit] * _DAY
        month = start.astype("M8[M]")
        later = month + steps * _MONTH
        first, last = later.astype("M8[D]"), (later + _MONTH).astype("M8[D]") - _DAY
        is_last = (start + _DAY).astype("M8[M]") > month
        return np.where(is_last, last, np.minimum(first + (start - month.astype("M8[D]")), last))


def _date_of(round: Round) -> np.datetime64:
    if round.date is None:
        raise ValueError(f"The round {round.id} has no origin date and no deadline.")
    return round.date
