"""Numbers as people write them: 1,234 and 1 234 and 1.234,0."""

import re
from functools import partial

import numpy as np

from jaxfts.data.reading import words
from jaxfts.data.reading.table import Table, each
from jaxfts.data.validation import LARGEST_COUNT, literal

# NaN already stands for a missing cell, and no cell may be infinite.
_UNREADABLE = np.inf
_MOST_MARKS = 10
IF_REAL = " For real values, add `integer=False`."


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = rf"(?:[{decimal}](\d*))?"
    return re.compile(rf"([+−-]?)({grouped}|\d+|(?=[{decimal}]\d)){fraction}([eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse(cell: str, decimal: str) -> float:
    if words.is_missing(cell):
        return np.nan
    match = _PATTERNS[decimal].fullmatch(cell)
    if not match:
        return _UNREADABLE
    sign, whole, fraction, exponent = match.groups("")
    size = float(re.sub(r"\D", "", whole) + f".{fraction}0{exponent}")
    return -size if sign in ("-", "−") and 0 < size < np.inf else size


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number that no reading makes whole."""
    return is_number(cell) and not any(parse(cell, mark).is_integer() for mark in _PATTERNS)


def read_numbers(
    table: Table, columns: list[int], decimal: str | None, whole: bool = False, coded: bool = False
) -> np.ndarray:
    """Rows by columns, with NaN where a cell is missing. All share one decimal mark.

    Among whole or `coded` numbers, one that is a mark of `missing` is missing.
    """
    cells = table.cells[:, columns]

    marked = {parse(mark, ".") for mark in table.marks} - {_UNREADABLE}

    def is_marked(number: float) -> bool:
        return number in marked or (number < 0 and "negative" in table.marks)

    def read(cell: str, mark: str) -> float:
        number = np.nan if table.is_missing(cell) else parse(cell, mark)
        return np.nan if (whole or coded) and is_marked(number) else number

    readings = {mark: each(partial(read, mark=mark), cells, float) for mark in _PATTERNS}
    values = readings[decimal or _decimal_mark(table, columns, readings, whole)]
    for column, unreadable in zip(columns, np.isinf(values).T, strict=True):
        if unreadable.any():
            why = _why_unreadable(table.cells[unreadable, column][0])
            table.refuse(unreadable, column, f"{why}{_offer(table, cells[np.isinf(values)])}")
    return values


def read_values(table: Table, columns: list[int], decimal: str | None, integer: bool) -> np.ndarray:
    """The curves' own: counts, or real values."""
    if not integer:
        return read_numbers(table, columns, decimal, coded=True)
    return read_whole_numbers(table, columns, decimal, IF_REAL)


def read_whole_numbers(
    table: Table, columns: list[int], decimal: str | None, cure: str = ""
) -> np.ndarray:
    values = read_numbers(table, columns, decimal, whole=True)
    for column, counts in zip(columns, values.T, strict=True):
        offer = _offer(table, np.array(["negative"]))
        table.refuse(counts < 0, column, f"is negative. Correct it.{offer}{cure}")
        table.refuse(
            counts % 1 > 0, column, f"is not a whole number. Give counts, not rates.{cure}"
        )
        table.refuse(counts > LARGEST_COUNT, column, "is too large to be a count.")
    return values


def _offer(table: Table, cells: np.ndarray) -> str:
    """The `missing` that would leave these cells out, unless they are numbers or too many."""
    marks = list(dict.fromkeys(cells.tolist()))
    if len(marks) > _MOST_MARKS or any(is_number(mark) or mark[0] == "=" for mark in marks):
        return ""
    return f" To leave such cells missing, add {missing_option(table, marks)}."


def missing_option(table: Table, marks: list[str]) -> str:
    """The option that adds these marks to those given."""
    given = sorted(mark for mark in table.marks if "," not in mark)
    return f"`missing={literal(','.join([*given, *marks]))}`"


def _why_unreadable(cell: str) -> str:
    if cell.startswith(("<", ">", "≤", "≥")):
        return "is censored. Give the exact number."
    if cell.startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet and save it."
    if is_number(cell):
        return "doesn't use the decimal mark of the other rows. Correct it, or set `decimal=`."
    return "is not a number. Correct it."


def _decimal_mark(
    table: Table, columns: list[int], readings: dict[str, np.ndarray], whole: bool
) -> str:
    point, comma = readings["."], readings[","]
    usual = "," if table.semicolons else "."
    differ = np.isfinite(point) & np.isfinite(comma) & (point != comma)
    failures = {mark: np.isinf(values).sum() for mark, values in readings.items()}
    if failures["."] != failures[","]:
        return min(failures, key=failures.__getitem__)
    if not whole or not differ.any():
        return usual
    # What remains are counts such as 1,234 or 12.000, which parse both ways.
    fixed_decimals = (differ | np.isnan(point)).all() and (np.fmin(point, comma) % 1 == 0)[
        differ
    ].all()
    commas_group = (point > comma)[differ].all()
    if fixed_decimals and not table.semicolons:
        return "."
    if not fixed_decimals and (commas_group or table.semicolons):
        return "." if commas_group else ","
    problem = "is a fraction, or has a thousands mark. Name the decimal mark with `decimal=`."
    for column, ambiguous in zip(columns, differ.T, strict=True):
        table.refuse(ambiguous, column, problem)
    return usual
