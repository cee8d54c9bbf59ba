"""Choosing rows by the values of key columns."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxfts.data.reading import dates, native, numbers, periods, words
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import literal


def conditions(where: Any) -> list[tuple[str, list[str]]]:
    """Columns and their allowed values, from a mapping or from texts such as "age=all;sex=f"."""
    if where is None:
        return []
    if isinstance(where, Mapping):
        return [
            (str(name), [native.as_text(each) for each in np.array(value, object).ravel()])
            for name, value in where.items()
        ]
    found: dict[str, list[str]] = {}
    for text in where if isinstance(where, list | tuple) else [where]:
        for part in re.split(r";(?=[^;=]+=)", str(text)):
            name, equals, value = part.partition("=")
            if not equals:
                raise ValueError(
                    f'`where=` takes a column and a value, as in "age=all"; got {text!r}.'
                )
            found.setdefault(name, []).append(value)
    return list(found.items())


def keep_where(table: Table, where: Any) -> Table:
    for name, wanted in conditions(where):
        column = table.find(name, "where")
        cells = each(str.casefold, table.cells[:, column], object)
        kept = np.zeros(len(cells), bool)
        for value in wanted:
            matches = cells == words.clean(value).casefold()
            if not matches.any():
                raise ValueError(
                    f"{table.origin} has no row with {value!r} under {table.name(column)!r}. Give "
                    f"`where=` one of {words.listing(table.distinct(column))}."
                )
            kept |= matches
        table = table.take(kept)
    return table


def key_columns(table: Table, taken: Iterable[int | None]) -> list[int]:
    """The columns that may say what a row is of: places, ages, diseases and other labels."""
    return [
        column
        for column in sorted(set(table.columns) - set(taken))
        if words.role(table.headers[column]) in ("place", "group")
        or (table.sample(column) and table.share(column, _is_value) < 0.5)
    ]


def _is_value(cell: str) -> bool:
    return numbers.is_number(cell) or dates.is_date(cell) or periods.is_coded(cell)


def offer_keys(table: Table, groups: np.ndarray, taken: list[int], where: Any) -> str | None:
    """The `where` that leaves one row in each group, if some columns tell the rows apart."""
    keys = key_columns(table, taken)
    # A label that is a number, such as a stratum's, takes few values.
    few = np.sqrt(len(groups))
    keys += [c for c in table.columns if c not in keys + taken and len(table.distinct(c)) <= few]
    keys = [column for column in keys if len(table.distinct(column)) <= len(groups) / 2]
    chosen: list[tuple[int, list[str]]] = []
    while keys and len(np.unique(groups)) < len(groups):
        split = {c: int(table.groups([c], groups).max()) + 1 for c in keys}
        column = max(keys, key=split.__getitem__)
        if split[column] < len(np.unique(groups)) + max(2, len(groups) // 50):
            break
        choices = sorted(table.distinct(column), key=lambda cell: not words.is_total(cell))
        chosen.append((column, choices))
        rows = table.cells[:, column] == choices[0]
        table, groups = table.take(rows), groups[rows]
    if not chosen or len(np.unique(groups)) < 0.9 * len(groups):
        return None
    pairs = [f"{name}={value}" for name, values in conditions(where) for value in values]
    pairs += [f"{table.name(column)}={choices[0]}" for column, choices in chosen]
    offers = (f"{table.name(c)!r} has {words.listing(choices)}" for c, choices in chosen)
    return f"Choose rows, as with `where={literal(';'.join(pairs))}`: {'; '.join(offers)}."
