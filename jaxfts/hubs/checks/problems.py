"""What a check finds: a rule, the row that breaks it, and how."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfts.hubs.config.tasks import MISSING

_MAX_LISTED = 5


class Problem(NamedTuple):
    """A broken rule. `row` is None for the file as a whole, and for a row that it lacks."""

    rule: str
    row: int | None
    problem: str


def as_table(problems: Iterable[Problem]) -> pd.DataFrame:
    return pd.DataFrame(list(problems), columns=list(Problem._fields)).astype({"row": "Int64"})


def in_rows(rule: str, rows: pd.DataFrame, message: str, **constants: object) -> Iterator[Problem]:
    """A problem for each row. The message may use `constants`, and a cell as {row[column]}."""
    for number, row in zip(rows.index, rows.to_dict("records"), strict=True):
        yield Problem(rule, int(number), message.format(row=row, **constants))


def described(cells: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {value}" for name, value in cells.items() if value != MISSING)


def some(values: Sequence[str]) -> str:
    if len(values) > _MAX_LISTED:
        return f"{values[0]}, {values[1]}, ..., {values[-1]}"
    return ", ".join(values)


def summary(problems: pd.DataFrame, most: int | None = _MAX_LISTED) -> list[str]:
    """For each rule, the rows that break it, and up to `most` of its distinct problems."""
    lines = []
    for rule, found in problems.groupby("rule", sort=False):
        groups = found.groupby("problem", sort=False)["row"]
        lines.append(f"{rule}: {len(found):,} problem{'s' * (len(found) > 1)}")
        for count, (problem, rows) in enumerate(groups):
            if count == most:
                rest = found[~found["problem"].isin(found["problem"].unique()[:count])]
                where = _rows(rest["row"], most)
                lines.append(f"  and {len(rest):,} more{f', in {where}' if where else ''}")
                break
            lines.append(
                f"  {where}: {problem}" if (where := _rows(rows, most)) else f"  {problem}"
            )
    return lines


def _rows(rows: pd.Series, most: int | None) -> str:
    """The row numbers as text, such as "rows 2-24, 71"."""
    numbers = np.unique(rows.dropna().to_numpy(int))
    if not len(numbers):
        return ""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
    return f"row{'s' * (len(numbers) > 1)} {', '.join(spans)}{', ...' * (len(spans) < len(runs))}"
