"""Which columns hold counts, and to which place each count belongs."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxfts.data.reading import numbers, words
from jaxfts.data.reading.layout import TimeColumns, holds_periods
from jaxfts.data.reading.options import Options, as_list
from jaxfts.data.reading.table import Table, each
from jaxfts.data.states import place_key
from jaxfts.data.validation import logger

# A column with no telling name is taken for places only if it explains this many rows a period.
_ROWS_A_PERIOD = 1.5
# Beside a place with this many rows, a place with one is suspect.
_ROWS_OF_A_PLACE = 10
_WORD = re.compile(r"[^\W\d]{2}")


@dataclass(frozen=True)
class Series:
    """The series asked for. `owners` is rows by `columns`: an index into `names`, or -1."""

    names: list[str]
    columns: list[int]
    owners: np.ndarray
    many: bool
    place: int | None = None

    def take(self, rows: np.ndarray) -> "Series":
        return replace(self, owners=self.owners[rows])


def choose_series(table: Table, time: TimeColumns, options: Options) -> Series:
    taken = {
        *time.columns,
        *(time.span or ()),
        *(time.witness.columns if time.witness else ()),
        *table.matching(options.exposure if isinstance(options.exposure, str) else ""),
    }
    taken |= {table.find(name, "predictors") for name in as_list(options.predictors)}
    taken |= {table.find(name, "covariates") for name in as_list(options.covariates)}
    taken |= {table.find(name, "trials") for name in as_list(options.trials)}
    asked = [table.find(name, "count") for name in as_list(options.count)]
    if clash := [column for column in asked if column in taken or asked.count(column) > 1]:
        raise ValueError(f"{table.name(clash[0])!r} is used twice; give `count=` its own column.")
    place = _place_column(table, time, options, taken | set(asked))
    columns = asked or _count_columns(table, taken, place, options)
    if place is None:
        return _from_columns(table, columns, bool(asked), options)
    if len(columns) > 1:
        raise _several_counts(table, columns)
    return _from_rows(table, place, columns, options)


def _several_counts(table: Table, columns: list[int]) -> ValueError:
    return ValueError(
        f"{table.origin} has several columns of counts. Set `count=` to one of "
        f"{table.listing(columns)}."
    )


def _place_column(table: Table, time: TimeColumns, options: Options, taken: set[int]) -> int | None:
    if options.place_column is not None:
        return table.find(options.place_column, "place_column")

    def distinct(*columns: int) -> int:
        return int(table.groups(list(columns), times).max()) + 1

    times = table.groups(time.columns)
    periods = int(times.max()) + 1
    free = [column for column in table.columns if column not in taken]
    textual = [c for c in free if table.sample(c) and table.share(c, words.is_datum) < 0.5]
    named = [column for column in table.with_role("place") if column in free]
    rows = {column: distinct(column) for column in [*named, *textual]}
    candidates = [column for column in named if column in textual or rows[column] > periods]
    candidates += [column for column in textual if rows[column] >= _ROWS_A_PERIOD * periods]
    # Of a code and a name that tell places apart equally well, take the one that was asked for.
    wanted = {place_key(name) for name in as_list(options.place)}
    asked = {c: bool(wanted & set(map(place_key, set(table.cells[:, c])))) for c in candidates}
    # Where a second key splits the rows too, the places are in the column that is named so.
    alone = {c: rows[c] >= 0.9 * len(table.rows) for c in candidates}
    return max(
        candidates,
        key=lambda c: (
            asked[c],
            alone[c],
            not alone[c] and c in named and rows[c] > periods,
            rows[c],
        ),
        default=None,
    )


def _count_columns(table: Table, taken: set[int], place: int | None, options: Options) -> list[int]:
    free = [c for c in table.columns if c not in taken and c != place]
    free = [column for column in free if words.role(table.headers[column]) is None]
    cases = [column for column in free if words.names_cases(table.headers[column])]
    cases = [c for c in cases if not table.sample(c) or table.share(c, _has_digits) > 0]
    numeric = [c for c in free if c in cases or _holds_numbers(table, c)]
    numeric = [column for column in numeric if table.headers[column]] or numeric
    whole = [c for c in numeric if c in cases or table.share(c, numbers.is_fraction) < 0.5]
    found = whole if whole and options.integer else numeric
    running = [column for column in found if words.names_running_total(table.headers[column])]
    found = [c for c in found if (c in running) == options.cumulative] or found
    if not found:
        raise ValueError(
            f"{table.origin} has no column of counts. Set `count=` to one of "
            f"{table.listing(table.columns)}. {words.LINE_LIST}"
        )
    measures = [c for c in found if c in cases or words.names_measure(table.headers[c])]
    obvious = [
        column
        for column in measures
        if column in cases
        or table.headers[column].lower() in ("n", "value", "observation", "anzahl")
    ]
    headers = [table.headers[column] for column in found]
    if len(measures) == len(obvious) == 1 and not as_list(options.place):
        found = obvious
    elif len(found) > 1 and (any(map(words.names_measure, headers)) or words.mix_measures(headers)):
        raise _several_counts(table, found)
    if unused := [c for c in numeric if c not in found and not words.is_total(table.headers[c])]:
        logger.warning("Not read as counts: %s; `count=` chooses.", table.listing(unused))
    if len(found) > 1 and place is None:
        # An empty column among places is a place that never reported, and is named as such later.
        found += [c for c in free if table.headers[c] and not table.sample(c) and c not in found]
    return sorted(found)


def _has_digits(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _holds_numbers(table: Table, column: int) -> bool:
    written = table.share(column, numbers.is_number) > 0.5
    # A label such as "2020/21 SW01" has digits too.
    numeric = table.share(column, lambda cell: words.is_datum(cell) and not _WORD.search(cell))
    return numeric > 0.25 and (written or not holds_periods(table, column))


def _from_columns(table: Table, columns: list[int], asked: bool, options: Options) -> Series:
    names = [table.name(column) for column in columns]
    if asked and not as_list(options.place):
        chosen, many = list(range(len(names))), len(names) > 1
    else:
        chosen, many = _choose_places(table, names, options, "count")
    if len({names[index] for index in chosen}) < len(chosen):
        for index in chosen:
            table.find(names[index], "count")
    owners = np.broadcast_to(np.arange(len(chosen)), (len(table.rows), len(chosen)))
    return Series([names[i] for i in chosen], [columns[i] for i in chosen], owners, many)


def _from_rows(table: Table, place: int, columns: list[int], options: Options) -> Series:
    cells = table.cells[:, place]
    # A whole series with no name is often the nation's, but a few such rows are slips.
    if (cells == "").sum() < _ROWS_OF_A_PLACE:
        table.refuse(cells == "", place, "is no place. Fill it in, or set `place_column=`.")
    cells = np.where(cells == "", "(no name)", cells)
    codes, _ = pd.factorize(each(lambda name: name.casefold().rstrip("."), cells, object))
    names = cells[np.unique(codes, return_index=True)[1]].tolist()
    chosen, many = _choose_places(table, names, options, "place")
    rows = np.bincount(codes)
    if rows.max() >= _ROWS_OF_A_PLACE and (lone := np.flatnonzero(rows == 1)).size:
        logger.warning(
            "Only one row each names %s; is the name mistyped?",
            words.listing([names[index] for index in lone]),
        )
    owner = np.full(len(names), -1)
    owner[chosen] = np.arange(len(chosen))
    return Series([names[index] for index in chosen], columns, owner[codes][:, None], many, place)


def _choose_places(
    table: Table, names: list[str], options: Options, option: str
) -> tuple[list[int], bool]:
    """Indices into `names`, and whether the result has an axis of places."""
    if wanted := as_list(options.place):
        chosen = dict.fromkeys(_find_place(table, names, name) for name in wanted)
        return list(chosen), not isinstance(options.place, str | int)
    if len(names) == 1:
        return [0], False
    if not options.all_places:
        raise ValueError(
            f"{table.origin} has {len(names):,} series. Read them all with `all_places=True`, or "
            f"set `{option}=` to one of {words.listing(names)}."
        )
    totals = [name for name in names if words.is_total(name)]
    if len(totals) == len(names):
        totals = []
    if totals:
        logger.warning("Left out %s, as a total and not a place.", words.listing(totals))
    return [index for index, name in enumerate(names) if name not in totals], True


def _find_place(table: Table, names: list[str], wanted: str) -> int:
    for key in (words.clean, place_key):
        found = [index for index, name in enumerate(names) if key(name) == key(wanted)]
        if len(found) > 1:
            raise ValueError(
                f"{table.origin} has {len(found)} places named {wanted!r}. Rename one."
            )
        if found:
            return found[0]
    raise ValueError(
        f"{table.origin} has no place {wanted!r}. Set `place=` to one of {words.listing(names)}, "
        "or name the column of places with `place_column=`."
    )
