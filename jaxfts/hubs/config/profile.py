"""A profile: what a hub says only in prose. The shipped ones are in `profiles/`."""

import os
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

Source = str | os.PathLike[str] | Mapping[str, Any] | None

KINDS = ("count", "rate", "rate_change", "peak_size", "peak_time", "skip")
_SHIPPED = Path(__file__).parent / "profiles"
_CATEGORIES = 5
# The keys of each table, and the types of their values.
_TOP = {
    "targets": Mapping,
    "totals": Mapping,
    "columns": Mapping,
    "populations": str,
    "data_cutoff": int,
    "horizon_offset": int,
}
_TARGET = {
    "kind": str,
    "of": str,
    "data": str,
    "releases": str,
    "below_population": bool,
    "incomplete": list | tuple,
    "per": int | float,
    "baseline": int,
    "least_change": int | float,
    "categories": list | tuple,
    "thresholds": list | tuple,
}
_THRESHOLDS = {"since": date | str} | dict.fromkeys(("horizons", "stable", "large"), list | tuple)


@dataclass(frozen=True)
class Definition:
    """How a target follows from counts. docs/hubs.md describes the fields."""

    kind: str
    of: str | None = None
    data: str | None = None
    releases: str | None = None
    below_population: bool = False
    incomplete: tuple[tuple[np.datetime64, np.datetime64], ...] = ()
    per: float = 100_000
    baseline: int = -1
    least_change: float = 0
    categories: tuple[str, ...] = ()
    thresholds: tuple[Mapping[str, Any], ...] = ()

    def limits(self, day: np.datetime64) -> dict[str, tuple[float, float]]:
        """By horizon, the changes of rate at which "stable" ends and "large" begins on that day."""
        begun = [each for each in self.thresholds if _since(each) <= day]
        if not begun:
            return {}
        latest = max(begun, key=_since)
        rows = zip(latest["horizons"], latest["stable"], latest["large"], strict=True)
        return {str(horizon): (stable, large) for horizon, stable, large in rows}


@dataclass(frozen=True)
class Profile:
    targets: Mapping[str, Definition] = field(default_factory=dict)
    totals: Mapping[str, str | list[str]] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    populations: str | None = None
    data_cutoff: int | None = None
    horizon_offset: int | None = None


def read_profile(source: Source, folder: Path, targets: Collection[str]) -> Profile:
    """The shipped profile that fits the hub, if one does, with the user's keys in place of its."""
    shipped = (_read(path) for path in sorted(_SHIPPED.glob("*.toml")))
    base = next((each for each in shipped if _fits(each, folder, targets)), {})
    if source is None or isinstance(source, Mapping):
        own, where = dict(source or {}), "The profile"
    else:
        own, where = _read(Path(source)), os.fspath(source)
    _check_table(own, _TOP, where)

    entries = dict(base.get("targets", {}))
    for name, entry in own.get("targets", {}).items():
        if name not in targets:
            raise ValueError(
                f"{where} names the target {name!r}, and the hub's are {', '.join(targets)}."
            )
        _check_table(entry, _TARGET, f"{where}, under {name!r},")
        if entry.get("of", name) not in targets:
            raise ValueError(f"{where}, under {name!r}, has an `of` that is no target of the hub.")
        entries[name] = entries.get(name, {}) | dict(entry)
    for name, members in own.get("totals", {}).items():
        listed = isinstance(members, list | tuple) and all(isinstance(m, str) for m in members)
        if members != "all" and not listed:
            raise ValueError(f'{where}: the total {name} must be "all" or a list of quoted codes.')
    definitions = {
        name: _definition(entry, f"{where}, under {name!r},") for name, entry in entries.items()
    }
    keys: dict[str, Any] = base | own | {"targets": definitions}
    return Profile(**keys)


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not a TOML file: {error}") from None


def _fits(profile: dict[str, Any], folder: Path, targets: Collection[str]) -> bool:
    """Other hubs borrow a target's name, so one name in common is not enough."""
    shared = [entry for name, entry in profile["targets"].items() if name in targets]
    counts = [entry for entry in shared if entry["kind"] == "count"]
    return bool(counts) and (len(shared) > 1 or (folder / counts[0]["data"]).exists())


def _definition(entry: dict[str, Any], where: str) -> Definition:
    if entry.get("kind") not in KINDS:
        raise ValueError(f"{where} needs a kind: one of {', '.join(KINDS)}.")
    if entry["kind"] == "rate_change":
        if len(entry.get("categories", ())) != _CATEGORIES or not entry.get("thresholds"):
            raise ValueError(
                f"{where} needs thresholds, and five categories from the largest fall to the "
                "largest rise."
            )
        for each in entry["thresholds"]:
            _check_table(each, _THRESHOLDS, where)
            lists = [each.get(key, ()) for key in ("horizons", "stable", "large")]
            numeric = all(isinstance(value, int | float) for one in lists for value in one)
            if len(set(map(len, lists))) > 1 or not lists[0] or not numeric:
                raise ValueError(f"{where} needs as many stable and large numbers as horizons.")
    fixed: dict[str, Any] = {key: tuple(entry.get(key, ())) for key in ("categories", "thresholds")}
    fixed["incomplete"] = tuple(_span(each, where) for each in entry.get("incomplete", ()))
    return Definition(**entry | fixed)


def _span(text: Any, where: str) -> tuple[np.datetime64, np.datetime64]:
    with suppress(ValueError):
        first, last = (np.datetime64(date.fromisoformat(each)) for each in str(text).split(".."))
        if first <= last:
            return first, last
    raise ValueError(f'{where} has {text!r} where a span such as "2024-05-01..2024-11-02" belongs.')


def _check_table(table: Any, types: Mapping[str, Any], where: str) -> None:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} has {table!r} where a table of keys belongs.")
    for key, value in table.items():
        if key not in types:
            raise ValueError(f"{where} has the key {key!r}; choose from {', '.join(types)}.")
        if not isinstance(value, types[key]):
            expected = getattr(types[key], "__name__", types[key])
            raise ValueError(f"{where} has {key} = {value!r}, and its type must be {expected}.")


def _since(thresholds: Mapping[str, Any]) -> np.datetime64:
    return np.datetime64(thresholds.get("since", date.min), "D")
