"""A small made-up hub in FluSight's layout, and a method whose paths the tests know."""

import json

import numpy as np
import pandas as pd

from jaxfts import hubs
from jaxfts.studies import targets

COUNT, CHANGE = "wk inc flu hosp", "wk flu hosp rate change"
PEAK, PEAK_WEEK = "peak inc flu hosp", "peak week inc flu hosp"
CATEGORIES = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
LEVELS = [0.025, 0.15, 0.25, 0.5, 0.75, 0.85, 0.975]
PEOPLE = {"01": 1_000_000, "02": 200_000, "03": 5_000_000, "US": 6_200_000}
PLACES = ["01", "02", "03"]
ARCHIVE = "auxiliary-data/target-data-archive/target-hospital-admissions_{}.csv"
PRESENT = "target-data/target-hospital-admissions.csv"


def weeks(first, last):
    return [str(day.date()) for day in pd.date_range(first, last, freq="7D")]


def later(date, days):
    return str(np.datetime64(date) + np.timedelta64(days, "D"))


ROUND = "2025-01-04"
ROUNDS = ["2024-01-06", "2024-01-13", "2024-12-28", ROUND, "2025-01-11"]
LAST = later(ROUND, -7)
PEAK_DATES = weeks("2024-12-14", "2025-02-15")
DATES = weeks("2022-01-01", "2025-03-01")


def release(last, low="2022-07-20"):
    """Counts by date and location. The last week is a tenth short, until the next release."""
    rng = np.random.default_rng(0)
    days = (pd.to_datetime(DATES) - pd.Timestamp(low)).days.to_numpy()
    rate = np.exp(-10.5 - 1.2 * np.cos(2 * np.pi * days / 365.25))
    counts = pd.DataFrame({place: rng.poisson(PEOPLE[place] * rate) for place in PLACES}, DATES)
    counts = counts[:last].copy()
    counts.iloc[-1] = counts.iloc[-1] * 9 // 10
    return counts.assign(US=counts.sum(axis=1))


def long(counts):
    return counts.rename_axis("date").reset_index().melt("date", var_name="location")


def optional(*values):
    return {"required": None, "optional": list(values) or None}


def required(*values):
    return {"required": list(values), "optional": None}


def output(ids, kind="double", **limits):
    return {"output_type_id": ids, "value": {"type": kind, "minimum": 0, **limits}}


def samples(count=10, compound=("reference_date", "location", "target"), is_required=False):
    rules = {"is_required": is_required, "type": "integer", "compound_taskid_set": compound}
    rules |= {"min_samples_per_task": count, "max_samples_per_task": count}
    return {"output_type_id_params": rules, "value": {"type": "integer", "minimum": 0}}


def task(name, outputs, *, ahead=True, units="count", **ids):
    ends = weeks("2023-12-30", "2025-02-01")
    task_ids = {
        "reference_date": optional(*ROUNDS),
        "target": optional(name),
        "horizon": optional(-1, 0, 1, 2) if ahead else optional(),
        "location": optional(*PEOPLE),
        "target_end_date": optional(*ends) if ahead else optional(),
    }
    about = {"target_id": name, "target_units": units, "target_keys": {"target": name}}
    about |= {"is_step_ahead": ahead} | ({"time_unit": "week"} if ahead else {})
    task_ids = {key: value for key, value in (task_ids | ids).items() if value}
    return {"task_ids": task_ids, "output_type": outputs, "target_metadata": [about]}


QUANTILES = {"quantile": output(required(*LEVELS))}


def four_tasks():
    return [
        task(CHANGE, {"pmf": output(required(*CATEGORIES), maximum=1)}, units="rate"),
        task(COUNT, QUANTILES | {"sample": samples()}),
        task(PEAK, QUANTILES, ahead=False),
        task(PEAK_WEEK, {"pmf": output(required(*PEAK_DATES), maximum=1)}, ahead=False),
    ]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        save = content.to_parquet if path.suffix == ".parquet" else content.to_csv
        save(path, index=False)
    else:
        path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def write_config(folder, tasks, version="v3.0.1", **round):
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    entry = {"round_id_from_variable": True, "round_id": "reference_date", "submissions_due": due}
    config = {
        "schema_version": f"https://example.org/schemas/{version}/tasks-schema.json",
        "rounds": [entry | {"model_tasks": tasks} | round],
    }
    write(folder / "hub-config" / "tasks.json", config)
    locations = {"location": list(PEOPLE), "population": PEOPLE.values()}
    names = {"location_name": ["One", "$Two$_$", "Three", "US"]}
    write(folder / "auxiliary-data" / "locations.csv", pd.DataFrame(locations | names))
    return folder


def flusight_like(folder, tasks=None, **config):
    write_config(folder, tasks or four_tasks(), **config)
    for last in (later(round, -7) for round in ROUNDS):
        write(folder / ARCHIVE.format(last), long(release(last)))
    write(folder / PRESENT, long(release(DATES[-1])))
    return folder


def versioned(name):
    """The same releases in the hubverse's own form, each dated the Wednesday that it came out."""
    lasts = [*(later(round, -7) for round in ROUNDS), DATES[-1]]
    tables = [long(release(last)).assign(as_of=later(last, 4), target=name) for last in lasts]
    return pd.concat(tables).rename(columns={"date": "target_end_date", "value": "observation"})


def read(submission):
    return pd.read_csv(submission.file, dtype=str, na_filter=False).astype({"value": float})


def values(table, **cells):
    rows = table[(table[list(cells)] == pd.Series(cells)).all(axis=1)]
    return dict(zip(rows["output_type_id"], rows["value"], strict=True))


def quantiles(draws):
    ordered = np.sort(draws)
    return {str(level): ordered[round(level * len(ordered)) - 1] for level in LEVELS}


def submit(hub, round=ROUND, **options):
    options = {"model_id": "a-b", "model": Spy(), "out": hub / "out"} | options
    return hubs.forecast(hub, round, **options), options["model"]


class Spy:
    """A method that keeps what it was given, and what it drew: (draw, place, date) from `dates`."""

    def __call__(self, data, rng):
        points = targets(data)
        last = np.nan_to_num(data.values[..., -1, points[0] - 1], nan=20)
        steps = rng.normal(0, 0.15, (400, *last.shape, len(points))).cumsum(axis=-1)
        self.data, self.dates = data, data.dates[-1, points].astype(str).tolist()
        self.draws = rng.poisson(last[..., None] * np.exp(steps))
        return self.draws

    def paths(self, location):
        """A row for each draw, with the reported counts and then the drawn ones, by date."""
        rows = [PLACES.index(place) for place in (PLACES if location == "US" else [location])]
        cells = self.data.values[rows][:, self.data.exists].sum(axis=0)
        past = dict(zip(self.data.dates[self.data.exists].astype(str), cells, strict=True))
        drawn = dict(zip(self.dates, self.draws[:, rows].sum(axis=1).T, strict=True))
        return pd.DataFrame(past | drawn)


def wandering(data, rng):
    return Spy()(data, rng)


def flat(round, spread):
    """A rival's submission: the last reported count, times a spread."""
    last = release(later(round, -7)).iloc[-1]
    cells = [
        (round, COUNT, horizon, later(round, 7 * horizon), place, "quantile", level, value)
        for place in PEOPLE
        for horizon in (-1, 0, 1, 2)
        for level in LEVELS
        for value in [last[place] * spread ** (level - 0.5)]
    ]
    columns = "reference_date target horizon target_end_date location output_type output_type_id"
    return pd.DataFrame(cells, columns=[*columns.split(), "value"])
