"""A hub's `tasks.json`, in one form for every version of the hubverse schema.

Values are held as the text that a CSV file would have, since that is how a hub matches them.
"""

import json
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

MISSING = "NA"
OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
_ORIGIN_COLUMNS = ("reference_date", "origin_date", "forecast_date")
_END_COLUMNS = ("target_end_date", "target_date")
_HORIZON_NAME = re.compile("horizon|step|ahead|lead", re.IGNORECASE)
_FORMATS = ("csv", "parquet", "arrow")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def as_text(value: Any) -> str:
    if value is None:
        return MISSING
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


@dataclass(frozen=True)
class Values:
    """What a column may hold. With nothing listed, it must be missing."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    is_numeric: bool = False

    @property
    def listed(self) -> tuple[str, ...]:
        return tuple(each for each in (*self.required, *self.optional) if each != MISSING)

    @property
    def allowed(self) -> tuple[str, ...]:
        return (*self.required, *self.optional) or (MISSING,)

    @property
    def are_dates(self) -> bool:
        return bool(self.listed) and all(map(is_date, self.listed))


@dataclass(frozen=True)
class Samples:
    """How many samples a task takes, and the task IDs across which they need not be joint."""

    least: int
    most: int
    compound: tuple[str, ...] | None
    longest_id: int | None


@dataclass(frozen=True)
class Output:
    """An output type. From version 3, samples have `samples` in place of listed `ids`."""

    name: str
    ids: Values
    is_required: bool
    is_integer: bool
    minimum: float
    maximum: float
    samples: Samples | None


@dataclass(frozen=True)
class Target:
    """A target. `keys` are the task IDs' values that name it; a hub's only target may have none."""

    name: str
    keys: dict[str, str]
    units: str
    is_step_ahead: bool
    time_unit: str | None


@dataclass(frozen=True)
class Task:
    """One of a round's `model_tasks`. `ids` has every task ID of the round."""

    ids: dict[str, Values]
    outputs: dict[str, Output]
    targets: tuple[Target, ...]

    def listed(self, column: str | None) -> tuple[str, ...]:
        return self.ids[column].listed if column else ()


@dataclass(frozen=True)
class Round:
    """One round.

    Attributes:
        origin, horizon, end: The task IDs, if any, for the date that horizons count from, the
            number of periods, and the date forecast.
        derived: Task IDs that follow from the others, `end` among them if there is a horizon.
        date: Its latest origin, or else its ID if that is a date, or else its deadline.
        version: The schema's major version.
        types: Each column's type, which is the same in all of a hub's rounds.
    """

    id: str
    tasks: tuple[Task, ...]
    origin: str | None
    horizon: str | None
    end: str | None
    derived: tuple[str, ...]
    formats: tuple[str, ...]
    date: np.datetime64 | None
    deadline: np.datetime64 | None
    last_data_date: np.datetime64 | None
    version: int
    types: dict[str, str]

    @property
    def task_ids(self) -> list[str]:
        return list(self.tasks[0].ids)

    @property
    def free_ids(self) -> list[str]:
        return [name for name in self.task_ids if name not in self.derived]

    @property
    def columns(self) -> list[str]:
        return [*self.task_ids, *OUTPUT_COLUMNS]


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8-sig")))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is not a JSON object: {error}") from None


def read_rounds(folder: Path) -> dict[str, Round]:
    """Every round of the hub in `folder`, by its ID."""
    path, admin = folder / "hub-config" / "tasks.json", folder / "hub-config" / "admin.json"
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} is not a hub, since it has no hub-config/tasks.json: give the folder that "
            "holds a clone of the hub."
        )
    config = read_json(path)
    formats = read_json(admin).get("file_format") if admin.is_file() else None
    try:
        found = [each for entry in config["rounds"] for each in _rounds(entry, config, formats)]
    except (KeyError, TypeError, AttributeError, IndexError, ValueError) as error:
        what = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} does not follow the hubverse schema: {what}.") from None
    if not found:
        raise ValueError(f"{path} lists no round.")
    return {each.id: each for each in found}


def _rounds(entry: dict[str, Any], config: dict[str, Any], formats: Any) -> list[Round]:
    """An entry whose ID is a task ID stands for a round at each of that ID's values."""
    names = list(dict.fromkeys(name for each in entry["model_tasks"] for name in each["task_ids"]))
    tasks = [_task(each, names) for each in entry["model_tasks"]]
    column = entry["round_id"] if entry["round_id_from_variable"] else None
    by_id = {entry["round_id"]: tasks} if column is None else _by_value(tasks, column)
    dated = [name for name in names if any(task.ids[name].are_dates for task in tasks)]
    origin = next((name for name in (*_ORIGIN_COLUMNS, column) if name in dated), None)
    horizon = _horizon(tasks, names)
    end = next((name for name in _END_COLUMNS if name in dated), None)
    # Of dates with other names, an origin has one value in a round, and an end date has several.
    others = [name for name in dated if name not in (origin, end)]
    single = [name for name in others if len(_listed(tasks, name)) == 1]
    origin = origin or _only(single)
    end = end or _only([name for name in others if name not in single])
    derived = [*(entry.get("derived_task_ids", config.get("derived_task_ids")) or ())]
    derived += [end] if end and horizon and horizon not in derived else []
    version = re.search(r"/v(\d+)\.", config.get("schema_version", ""))
    accepted = entry.get("file_format") or formats or _FORMATS

    def make(name: str, own: list[Task]) -> Round:
        deadline = _deadline(entry.get("submissions_due") or {}, own)
        date = _latest(own, origin)
        if date is None:
            date = _day(name) if is_date(name) else deadline
        return Round(
            id=name,
            tasks=tuple(own),
            origin=origin,
            horizon=horizon,
            end=end,
            derived=tuple(dict.fromkeys(derived)),
            formats=(accepted,) if isinstance(accepted, str) else tuple(accepted),
            date=date,
            deadline=deadline,
            last_data_date=_day(entry.get("last_data_date")),
            version=int(version[1]) if version else 3,
            types=types,
        )

    types = _column_types(config)
    return [make(name, own) for name, own in by_id.items()]


def _horizon(tasks: list[Task], names: list[str]) -> str | None:
    whole = [
        name
        for name in names
        if (listed := _listed(tasks, name)) and all(each.lstrip("-").isdecimal() for each in listed)
    ]
    return "horizon" if "horizon" in whole else _only([*filter(_HORIZON_NAME.search, whole)])


def _listed(tasks: list[Task], column: str) -> set[str]:
    return {each for task in tasks for each in task.ids[column].listed}


def _only(names: list[str]) -> str | None:
    return names[0] if len(names) == 1 else None


def _by_value(tasks: list[Task], column: str) -> dict[str, list[Task]]:
    found: dict[str, list[Task]] = {}
    for task in tasks:
        for value in task.ids[column].listed:
            only = Values((value,), (), task.ids[column].is_numeric)
            found.setdefault(value, []).append(replace(task, ids=task.ids | {column: only}))
    return found


def _task(entry: dict[str, Any], names: list[str]) -> Task:
    outputs = {
        "pmf" if name == "categorical" else name: each
        for name, each in entry["output_type"].items()
    }
    return Task(
        ids={name: _values(entry["task_ids"].get(name)) for name in names},
        outputs={name: _output(name, each) for name, each in outputs.items()},
        targets=tuple(map(_target, entry.get("target_metadata") or ())),
    )


def _values(entry: dict[str, Any] | None) -> Values:
    required, optional = ((entry or {}).get(key) or [] for key in ("required", "optional"))
    return Values(
        tuple(map(as_text, required)),
        tuple(map(as_text, optional)),
        is_numeric=any(isinstance(each, int | float) for each in (*required, *optional)),
    )


def _output(name: str, entry: dict[str, Any]) -> Output:
    """Before version 4, a type is required if any of its IDs is."""
    ids = _values(_listed_ids(entry))
    value, rules = entry.get("value") or {}, entry.get("output_type_id_params")
    samples = None
    if rules is not None:
        compound = rules.get("compound_taskid_set")
        samples = Samples(
            least=rules["min_samples_per_task"],
            most=rules["max_samples_per_task"],
            compound=None if compound is None else tuple(compound),
            longest_id=rules.get("max_length"),
        )
    return Output(
        name=name,
        ids=ids,
        is_required=entry.get("is_required", (rules or {}).get("is_required", bool(ids.required))),
        is_integer=value.get("type") == "integer",
        minimum=float(value.get("minimum", -np.inf)),
        maximum=float(value.get("maximum", np.inf)),
        samples=samples,
    )


def _target(entry: dict[str, Any]) -> Target:
    return Target(
        name=entry["target_id"],
        keys={name: as_text(value) for name, value in (entry.get("target_keys") or {}).items()},
        units=entry.get("target_units", ""),
        is_step_ahead=bool(entry.get("is_step_ahead")),
        time_unit=entry.get("time_unit"),
    )


def _column_types(config: dict[str, Any]) -> dict[str, str]:
    """The simplest of character, integer, double and Date that holds every round's values."""
    found: dict[str, set[str]] = defaultdict(set, output_type={"character"})
    for task in (task for entry in config["rounds"] for task in entry["model_tasks"]):
        for name, values in task["task_ids"].items():
            found[name] |= _types_of(values)
        for output in task["output_type"].values():
            found["output_type_id"] |= _types_of(_listed_ids(output))
            if (rules := output.get("output_type_id_params")) is not None:
                found["output_type_id"].add(rules.get("type", "character"))
            is_integer = (output.get("value") or {}).get("type") == "integer"
            found["value"].add("integer" if is_integer else "double")
    if (declared := config.get("output_type_id_datatype", "auto")) != "auto":
        found["output_type_id"] = {declared}
    return {
        name: "double" if types == {"integer", "double"} else _only([*types]) or "character"
        for name, types in found.items()
    }


def _types_of(entry: dict[str, Any] | None) -> set[str]:
    listed = (each for key in ("required", "optional") for each in (entry or {}).get(key) or ())
    numeric: dict[type, str] = {int: "integer", float: "double"}
    return {
        numeric.get(type(each), "Date" if is_date(str(each)) else "character")
        for each in listed
        if as_text(each) != MISSING
    }


def _listed_ids(output: dict[str, Any]) -> dict[str, Any] | None:
    return output.get("output_type_id") or output.get("type_id")


def _deadline(due: dict[str, Any], tasks: list[Task]) -> np.datetime64 | None:
    if "relative_to" not in due:
        return _day(due.get("end"))
    date = _latest(tasks, due["relative_to"])
    return None if date is None else date + np.timedelta64(due["end"], "D")


def _latest(tasks: list[Task], column: str | None) -> np.datetime64 | None:
    if column is None:
        return None
    return _day(max(_listed(tasks, column), default=None))


def _day(text: str | None) -> np.datetime64 | None:
    return None if text is None else np.datetime64(text, "D")
