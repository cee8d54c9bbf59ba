"""A count's target data, release by release."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd

from jaxfts.hubs.config.hub import CountTarget, Hub
from jaxfts.hubs.config.tables import SUFFIXES, numbers, read_table
from jaxfts.hubs.config.tasks import MISSING, Round, read_json

_TIME_SERIES = "target-data/time-series"
_DATE_COLUMNS = ("target_end_date", "date", "target_date", "time_idx")
_COUNT_COLUMNS = ("observation", "value")
_RENAME = 'If it has another name, say so in a `profile=`: columns = {{ NAME = "{}" }}.'


@dataclass(frozen=True)
class Releases:
    """The counts as they stood on each of the days `issued`, as (release, place, date)."""

    issued: np.ndarray
    places: np.ndarray
    dates: np.ndarray
    counts: np.ndarray

    def until(self, day: np.datetime64) -> "Releases":
        """The releases out by that day, less the places and dates that only later ones have."""
        kept = self.issued <= day
        counts = self.counts[kept]
        reported = np.isfinite(counts[-1:]).any(axis=0)
        places, dates = reported.any(axis=1), reported.any(axis=0)
        return Releases(
            self.issued[kept], self.places[places], self.dates[dates], counts[:, places][..., dates]
        )

    def in_time(self, hub: Hub, round: Round) -> np.ndarray:
        """Whether each release came out by the round's cutoff, and reports no date it forecasts.

        The cutoff alone would not do: a file that is dated by its last count came out later.
        """
        is_late = np.logical_or.accumulate(self._last_counts >= hub.first_forecast(round))
        return (self.issued <= hub.cutoff(round)) & ~is_late

    def has_own(self, hub: Hub, round: Round) -> bool:
        """Whether a usable release is from the round's last period, or has all that it may see."""
        period = np.median(np.diff(self.dates)) if len(self.dates) > 1 else np.timedelta64(1, "D")
        is_recent = self.issued > hub.cutoff(round) - period
        is_whole = self._last_counts >= hub.first_forecast(round) - period
        return bool((self.in_time(hub, round) & (is_recent | is_whole)).any())

    @cached_property
    def _last_counts(self) -> np.ndarray:
        """The date of each release's last count, leaving out a period that had not yet ended."""
        reported = np.isfinite(self.counts).any(axis=1) & (self.dates <= self.issued[:, None])
        return np.fmax.reduce(np.where(reported, self.dates, np.datetime64("NaT", "D")), axis=1)

    def backdated(self, day: np.datetime64) -> "Releases":
        """The first release, less its dates after that day, as if it had come out then."""
        counts = np.where(self.dates <= day, self.counts[:1], np.nan)
        return Releases(np.array([day]), self.places, self.dates, counts).until(day)


def read_releases(hub: Hub, series: CountTarget) -> Releases:
    """Read the profile's archive, or else a table with `as_of`. Add the present file if newer."""
    definition = series.definition
    archive = sorted(hub.folder.glob(definition.releases)) if definition.releases else []
    present = _files(hub.folder / definition.data) if definition.data else []
    if archive:
        parts = [_rows(hub, series, [path]).assign(as_of=_date_in(path)) for path in archive]
    else:
        standard = [hub.folder / f"{_TIME_SERIES}{suffix}" for suffix in (*SUFFIXES, "")]
        files = next(filter(None, map(_files, standard)), [])
        parts = [_rows(hub, series, files)] if files else []
    parts = [part for part in parts if len(part)]
    if present:
        rows = _rows(hub, series, present)
        latest = max((part["as_of"].max() for part in parts), default=pd.Timestamp.min)
        parts.append(rows[rows["as_of"] > latest])
    if not any(part["count"].notna().any() for part in parts):
        where = hub.folder / (definition.data or f"{_TIME_SERIES}.csv")
        raise FileNotFoundError(
            f"The hub has no counts of {series.target.name!r} in {where}. Name its file in a "
            f'`profile=`, under [targets."{series.target.name}"], with kind = "count" and '
            'data = "...".'
        )
    return _stacked(pd.concat([part for part in parts if len(part)]), whole=bool(archive))


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(each for each in path.rglob("*") if each.suffix in SUFFIXES)
    return [path] if path.is_file() else []


def _date_in(path: Path) -> pd.Timestamp:
    if not (found := re.findall(r"\d{4}-\d\d-\d\d", f"{path.parent.name}/{path.name}")):
        raise ValueError(f"{path} is among the profile's releases, but has no date in its name.")
    return pd.Timestamp(found[-1])


def _rows(hub: Hub, series: CountTarget, files: list[Path]) -> pd.DataFrame:
    """Columns as_of, place, date and count. A file with no `as_of` is dated by its last count."""
    rows = pd.concat(_parsed(hub, series, files), ignore_index=True)
    rows["as_of"] = rows["as_of"].fillna(rows["date"][rows["count"].notna()].max())
    rows = rows.drop_duplicates()
    if len(twice := rows[rows.duplicated(["as_of", "place", "date"])]):
        first = twice.iloc[0]
        raise ValueError(
            f"{files[0]} has two counts for {first['place']} on {first['date']:%Y-%m-%d}, and no "
            "task ID or as_of column tells them apart. Name a file with one in a `profile=`."
        )
    return rows


def _parsed(hub: Hub, series: CountTarget, files: list[Path]) -> Iterator[pd.DataFrame]:
    config = hub.folder / "hub-config" / "target-data.json"
    declared = read_json(config).get("date_col") if config.is_file() else None
    wanted = series.ids | {name: (value,) for name, value in series.target.keys.items()}
    for path in files:
        # A partitioned table keeps some columns in its folders' names, as in as_of=2025-01-11.
        folders = (part.partition("=") for part in path.parent.parts[len(hub.folder.parts) :])
        table = read_table(path).assign(**{n: unquote(value) for n, _, value in folders if value})
        table = table.rename(columns=hub.profile.columns)
        for name, values in wanted.items():
            if name in table:
                table = table[table[name].isin(values)]
            elif values[1:]:
                raise ValueError(
                    f"{series.target.name!r} varies by {name}, and {path} has no such column. "
                    + _RENAME.format(name)
                )
            else:
                table = table.assign(**{name: values[0]})
        count = _column(table, _COUNT_COLUMNS, path)
        counts = numbers(table[count])
        is_count = (counts >= 0) & (counts % 1 == 0)
        _refuse(table[count], ~is_count & (table[count] != MISSING), path, "a count")
        dated = [name for name in table if "date" in name.lower()]
        known = (declared, series.end, *_DATE_COLUMNS, None if dated[1:] else "".join(dated))
        date = _column(table, tuple(dict.fromkeys(filter(None, known))), path)
        dates = _dates(table[date], path)
        as_of = _dates(table["as_of"], path) if "as_of" in table else dates.where(dates.isna())
        columns = {"as_of": as_of, "place": series.places(table), "date": dates, "count": counts}
        yield pd.DataFrame(columns)


def _column(table: pd.DataFrame, names: tuple[str, ...], path: Path) -> str:
    if not (found := [name for name in names if name in table]):
        cure = _RENAME.format(names[0])
        raise ValueError(f"{path} needs a column named {' or '.join(names)}. {cure}")
    return found[0]


def _dates(column: pd.Series, path: Path) -> pd.Series:
    dates = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    _refuse(column, dates.isna(), path, "a date such as 2024-11-23")
    return dates


def _refuse(column: pd.Series, wrong: pd.Series, path: Path, expected: str) -> None:
    if wrong.any():
        row = wrong.idxmax()
        raise ValueError(f"{path}, row {row}: {column.name} is {column[row]!r}, not {expected}.")


def _stacked(rows: pd.DataFrame, whole: bool) -> Releases:
    """An archived file is a `whole` release. A table with `as_of` may list only what changed."""
    (release, issued), (place, places), (date, dates) = (
        pd.factorize(rows[name], sort=True) for name in ("as_of", "place", "date")
    )
    counts = np.full((len(issued), len(places), len(dates)), np.nan)
    listed = np.zeros(counts.shape, bool)
    counts[release, place, date], listed[release, place, date] = rows["count"], True
    for index in () if whole else range(1, len(issued)):
        counts[index] = np.where(listed[index], counts[index], counts[index - 1])
    return Releases(
        issued.to_numpy().astype("M8[D]"),
        places.to_numpy(object),
        dates.to_numpy().astype("M8[D]"),
        counts,
    )
