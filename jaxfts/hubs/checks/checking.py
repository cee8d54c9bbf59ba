"""Check a submission: its columns, and each row's task. `file_rules` and `rules` do the rest."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfts.hubs.checks import file_rules, rules
from jaxfts.hubs.checks.problems import Problem, as_table, in_rows, some
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.profile import Source
from jaxfts.hubs.config.tables import numbers, read_table
from jaxfts.hubs.config.tasks import MISSING, Round, Task, Values, as_text


def check(
    hub: str | os.PathLike[str], file: str | os.PathLike[str], *, profile: Source = None
) -> pd.DataFrame:
    """What is wrong with a submission: the columns `rule`, `row` and `problem`. Empty if nothing.

    Args:
        hub: The hub's folder.
        file: A model output file, named as the hub would have it.
        profile: What the hub says only in prose: a TOML file, or a dict like one.
    """
    return check_file(Hub(hub, profile), Path(file))


def check_file(hub: Hub, path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file: name a submission.")
    return as_table(_problems(hub, path))


def _problems(hub: Hub, path: Path) -> Iterator[Problem]:
    yield from file_rules.name_and_folder(hub, path)
    named = file_rules.FILE_NAME.fullmatch(path.name)
    try:
        table = read_table(path)
    except ValueError as error:
        yield Problem("file format", None, str(error))
        return
    try:
        round = hub.round(named["round"] if named else _round_in(hub, table, path))
    except ValueError as error:
        yield Problem("round", None, str(error))
        return
    if path.suffix[1:] not in round.formats:
        yield Problem("file format", None, f"The hub takes only {' or '.join(round.formats)}.")
    if wrong := list(_columns(round, table)):
        yield from wrong
        return
    if table.empty:
        yield Problem("required rows", None, "The file has no rows.")
    yield from file_rules.storage(round, path, table)
    yield from _rows(hub, round, table)


def _round_in(hub: Hub, table: pd.DataFrame, path: Path) -> str:
    """A file with a wrong name is still checked, if its rows say which round they are for."""
    for round in hub.rounds.values():
        if round.origin in table and round.id in table[round.origin][:1].to_numpy():
            return round.id
    return next((name for name in hub.rounds if path.name.startswith(name)), f"for {path.name}")


def _columns(round: Round, table: pd.DataFrame) -> Iterator[Problem]:
    for name in round.columns:
        if name not in table:
            yield Problem("columns", None, f"The column {name} is missing.")
    for name, is_repeat in zip(table.columns, table.columns.duplicated(), strict=True):
        if name not in round.columns or is_repeat:
            what = "is there twice" if is_repeat else "is not one of the hub's"
            is_index = name == "" or name.startswith("__index_level_")
            cure = " It looks like pandas' index: write the file without it." * is_index
            yield Problem("columns", None, f"The column {name!r} {what}.{cure}")


def _rows(hub: Hub, round: Round, table: pd.DataFrame) -> Iterator[Problem]:
    # A respelled level is one problem, and not a missing row too.
    table = table.assign(written=table["output_type_id"], output_type_id=_plain_ids(round, table))
    message = "{row[written]!r} must be written {row[output_type_id]}, as the hub matches text."
    yield from in_rows(
        "output type ID", table[table["written"] != table["output_type_id"]], message
    )
    # By task, column and row: whether the task allows the cell.
    columns = [*round.task_ids, "output_type", "output_type_id"]
    allowed = np.array([_allowed(task, table) for task in round.tasks])
    free = [name not in round.derived for name in columns]
    owner = _nearest(round, columns, allowed)
    for index, task in enumerate(round.tasks):
        for name, is_allowed in zip(columns, allowed[index], strict=True):
            yield from _not_allowed(task, name, table[(owner == index) & ~is_allowed])

    keys = [name for name in columns if name not in round.derived]
    first = table.assign(first=table.index).groupby(keys)["first"].transform("first")
    is_repeat = (first != table.index).to_numpy()
    yield from in_rows(
        "duplicate", table.assign(first=first)[is_repeat], "It repeats row {row[first]}."
    )
    owned = [
        table[(owner == index) & allowed[index, free].all(axis=0) & ~is_repeat]
        for index in range(len(round.tasks))
    ]
    yield from rules.broken(hub, round, owned)


def _plain_ids(round: Round, table: pd.DataFrame) -> pd.Series:
    """The IDs, with one such as 0.10 in the form that the hub lists, 0.1."""
    ids = table["output_type_id"]
    outputs = [output for task in round.tasks for output in task.outputs.values()]
    listed = {each for output in outputs for each in output.ids.listed}
    plain = numbers(ids).map(as_text)
    return ids.mask(
        ~ids.isin(listed) & plain.isin(listed) & (table["output_type"] != "sample"), plain
    )


def _allowed(task: Task, table: pd.DataFrame) -> list[np.ndarray]:
    found = [table[name].isin(values.allowed).to_numpy() for name, values in task.ids.items()]
    kind, ids = table["output_type"].to_numpy(), table["output_type_id"]
    has_id = np.ones(len(table), bool)
    for name, output in task.outputs.items():
        is_listed = ids != MISSING if output.samples else ids.isin(output.ids.allowed)
        has_id = np.where(kind == name, is_listed, has_id)
    return [*found, np.isin(kind, list(task.outputs)), has_id]


def _nearest(round: Round, columns: list[str], allowed: np.ndarray) -> np.ndarray:
    """For each row, the task that allows it; or else that with its target and most of the rest."""
    keys = {name for task in round.tasks for target in task.targets for name in target.keys}
    weights = [len(columns) if name in keys else 1 for name in columns]
    return np.einsum("c,tcr->tr", weights, allowed).argmax(axis=0)


def _not_allowed(task: Task, column: str, rows: pd.DataFrame) -> Iterator[Problem]:
    message = "{column} is {row[cell]!r}, and must be {choices}."
    rows = rows.assign(cell=rows[column])
    if column == "output_type":
        choices = " or ".join(task.outputs)
        yield from in_rows("output type", rows, message, column=column, choices=choices)
    elif column == "output_type_id":
        for name, output in task.outputs.items():
            choices = "a sample's ID" if output.samples else _choices(output.ids)
            own = rows[rows["output_type"] == name]
            yield from in_rows("output type ID", own, message, column=column, choices=choices)
    else:
        choices = _choices(task.ids[column])
        yield from in_rows("task ID", rows, message, column=column, choices=choices)


def _choices(values: Values) -> str:
    return f"one of {some(values.allowed)}" if values.allowed[1:] else values.allowed[0]
