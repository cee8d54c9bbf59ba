"""A table of text cells, and how to find it among titles and blank rows."""

import datetime
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.data.reading import limits, native, text, words

_SAMPLE = 200
_ROWS_OF_A_RUN = 3
_TIME_ROLES = ("date", "year", "week", "month", "quarter", "point")
_ZIP_MARK = b"PK\x03\x04"
_PARQUET_MARK = b"PAR1"
_FOREIGN_MARKS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


@dataclass(frozen=True)
class Table:
    """Cleaned text cells, with the source's own row numbers for messages.

    Attributes:
        marks: what else stands for a missing number, in lower case.
        epoch: a spreadsheet's day 0.
    """

    origin: str
    headers: list[str]
    cells: np.ndarray
    rows: np.ndarray
    semicolons: bool = False
    marks: frozenset[str] = frozenset()
    epoch: datetime.date = datetime.date(1899, 12, 30)

    @property
    def columns(self) -> range:
        return range(len(self.headers))

    def name(self, column: int) -> str:
        return self.headers[column] or f"column {column + 1}"

    def listing(self, columns: Iterable[int]) -> str:
        return words.listing([self.name(column) for column in columns])

    def matching(self, name: Any) -> list[int]:
        """The columns of this name: exactly if any, or else in any case."""
        wanted = words.clean(str(name))
        exact = [c for c in self.columns if self.name(c) == wanted]
        return exact or [c for c in self.columns if self.name(c).casefold() == wanted.casefold()]

    def find(self, name: Any, option: str) -> int:
        found = self.matching(name)
        if len(found) > 1:
            raise ValueError(f"{self.origin} has {len(found)} columns named {name!r}. Rename one.")
        if not found:
            raise ValueError(
                f"{self.origin} has no column {name!r} for `{option}=`. Its columns are "
                f"{self.listing(self.columns)}."
            )
        return found[0]

    def with_role(self, role: str) -> list[int]:
        return [column for column in self.columns if words.role(self.headers[column]) == role]

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows], rows=self.rows[rows])

    def with_marks(self, given: list[str]) -> "Table":
        """With more marks for a missing number. Commas part them, unless a cell has the whole."""
        marks = {words.clean(mark).casefold() for mark in given}
        for listed in [mark for mark in marks if "," in mark]:
            if not each(listed.__eq__, each(str.casefold, self.cells, object), bool).any():
                marks |= {part.strip() for part in listed.split(",")}
        return replace(self, marks=frozenset(marks))

    def is_missing(self, cell: str) -> bool:
        return words.is_missing(cell) or cell.casefold() in self.marks

    def distinct(self, column: int) -> list[str]:
        return pd.unique(self.cells[:, column]).tolist()

    def groups(self, columns: list[int], within: np.ndarray | None = None) -> np.ndarray:
        """A number from 0 for each row, the same for rows that agree in these columns."""
        codes = np.zeros(len(self.rows), int) if within is None else within
        for column in columns:
            own, distinct = pd.factorize(self.cells[:, column])
            codes = pd.factorize(codes * len(distinct) + own)[0]
        return codes

    def sample(self, column: int) -> list[str]:
        """Some of a column's cells that aren't missing, from all along it."""
        cells = self.cells[:, column]
        present = cells[~each(self.is_missing, cells, bool)]
        return present[:: len(present) // _SAMPLE + 1].tolist()

    def share(self, column: int, test: Callable[[str], Any]) -> float:
        """The share of a column's sample that passes a test; 0 if it is empty."""
        sample = self.sample(column)
        return sum(bool(test(cell)) for cell in sample) / max(len(sample), 1)

    def refuse(self, bad: np.ndarray, column: int, problem: str) -> None:
        """Raise for the first row at which `bad` holds."""
        if bad.any():
            row = bad.argmax()
            raise ValueError(
                f"{self.origin}, row {self.rows[row]}: {words.quote(self.cells[row, column])} "
                f"under {words.quote(self.name(column))} {problem}"
            )


def each(function: Callable[[str], Any], cells: np.ndarray, dtype: Any) -> np.ndarray:
    """Apply a function to every cell, at the cost of one call for each distinct text."""
    codes, distinct = pd.factorize(cells.ravel())
    results = np.array([function(cell) for cell in distinct], dtype)
    return results[codes].reshape(*cells.shape, *results.shape[1:])


def load(source: Any, encoding: str | None = None, sheet: str | int | None = None) -> Table:
    """The table in a file or a pandas object."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_pandas(source, f"The {type(source).__name__}")
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Expected a path, a DataFrame or a Series, but got {type(source).__name__}. "
            "An array of seasons by points goes to Curves."
        )
    path = Path(source).expanduser()
    content = _read_bytes(path)
    if content.startswith(_ZIP_MARK):
        sheet_rows, epoch = native.workbook_rows(content, sheet, path.name)
        return replace(_find_table(sheet_rows, path.name), epoch=epoch)
    if sheet is not None:
        raise ValueError(f"{path.name} is not a workbook, so leave `sheet=` out.")
    if content.startswith(_PARQUET_MARK):
        return _from_pandas(native.parquet_frame(content, path.name), path.name)
    rows, delimiter = text.split(text.decode(content, encoding, path.name), path.name)
    return replace(_find_table(rows, path.name), semicolons=delimiter == ";")


def _from_pandas(source: pd.DataFrame | pd.Series, origin: str) -> Table:
    if source.empty:
        raise ValueError(f"{origin} is empty.")
    headers, cells = native.frame_cells(source, origin)
    return Table(origin, headers, cells, np.arange(len(cells)))


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            too_large = size > limits.FILE_BYTES
            # A pipe states no size, so its read is bounded instead.
            content = b"" if too_large else file.read(-1 if size else limits.FILE_BYTES + 1)
    except OSError as error:
        raise type(error)(f"Can't read {path}: {error.strerror}.") from None
    if too_large or len(content) > limits.FILE_BYTES:
        raise ValueError(
            f"{path.name} is over the limit of {limits.FILE_BYTES // limits.MEGABYTE} MB. Keep "
            "only the rows and columns that you need."
        )
    for mark, kind in _FOREIGN_MARKS.items():
        if content.startswith(mark):
            raise ValueError(
                f"{path.name} is {kind}. Save the table as plain CSV, .xlsx or Parquet."
            )
    return content


def _find_table(rows: Iterable[text.Row], origin: str) -> Table:
    numbers, cells = _rectangle(rows, origin)
    header = _header_row(cells, origin)
    if header is None:
        return Table(origin, [""] * cells.shape[1], cells, numbers)
    # Under a row of merged headers, the cells below those that span both rows are empty.
    if merged := _continues_header(cells, header):
        header += 1
    table = Table(origin, _headers(cells, header, merged), cells, numbers)
    repeats_header = (cells == cells[header]).all(axis=1)
    return table.take((np.arange(len(cells)) > header) & ~repeats_header)


def _continues_header(cells: np.ndarray, header: int) -> bool:
    if header + 2 >= len(cells):
        return False
    upper, lower, body = cells[header : header + 3] != ""
    return bool(upper[0] and body[0] and not lower[0] and (lower & ~upper).any())


def _headers(cells: np.ndarray, header: int, merged: bool) -> list[str]:
    """The header row, completed from the row above where that holds merged cells."""
    own = cells[header].tolist()
    if header == 0:
        return own
    above = cells[header - 1].tolist()
    named = [cell for cell in own if cell]
    # A title fills the first cell alone, and a line such as "Exported:,2020-02-01" names nothing.
    is_header = any(above[1:]) and not any(cell.endswith(":") for cell in above)
    if not is_header:
        return own
    spread: list[str] = list(accumulate(above, lambda left, cell: cell or left))
    repeated = {cell for cell, times in Counter(named).items() if times > 1}
    first = next((column for column, cell in enumerate(own) if cell in repeated), len(own))
    above = [
        cell if merged or words.role(cell) in (*_TIME_ROLES, "place") else "" for cell in above
    ]
    return [
        f"{group} {cell}" if cell and group and column >= first else cell or upper
        for column, (cell, upper, group) in enumerate(zip(own, above, spread, strict=True))
    ]


def _rectangle(rows: Iterable[text.Row], origin: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows that aren't blank, padded to one width."""
    clean = cache(words.clean)  # Equal cells then share one string.
    numbers, lengths, flat, width = [], [], [], 0
    for number, raw in rows:
        cells = [clean(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            numbers.append(number)
            lengths.append(len(cells))
            flat.extend(cells)
            if len(cells) > width:
                width = len(cells)
                limits.check_table(origin, columns=width)
    if not numbers:
        raise ValueError(f"{origin} holds no table.")
    limits.check_table(origin, len(numbers), width)
    rectangle = np.full((len(numbers), width), "", object)
    rectangle[np.arange(width) < np.array(lengths)[:, None]] = np.array(flat, object)
    return np.array(numbers), rectangle


def _header_row(cells: np.ndarray, origin: str) -> int | None:
    """The row that names the columns: the best of those above the first run of data."""
    top = cells[:_SAMPLE]
    data = each(words.is_datum, top, bool)
    filled = (top != "").sum(axis=1)
    if not (data.any(axis=1) & (filled > 1)).any() and not data[1:].any():
        raise ValueError(f"{origin} has no rows of periods and counts.")
    # Counts may have numbers as headers and a total below, which a column of periods lacks.
    totals = data.sum(axis=0)
    key = int(np.argmax(totals >= max(0.8 * totals.max() - 2, 1)))
    runs = (row for row in range(len(top)) if data[row : row + _ROWS_OF_A_RUN, key].all())
    body = next(runs, int(data[:, key].argmax()))
    width = np.median(filled[body:])
    wide = [row for row in range(body) if filled[row] > width / 2 and not data[row, key]]
    named = [row for row in wide if any(words.role(cell) in _TIME_ROLES for cell in top[row])]
    full = [row for row in wide if filled[row] >= width - 1 and top[row, key + 1 :].any()]
    if not full and _runs_through_time(top[body]):
        return body
    candidates = [row for row in named if row in full] or full or named
    textual = [row for row in candidates if not data[row].any()]
    # Under a title that happens to name a period, the nearest row is still the header.
    if candidates and (not textual or filled[candidates[-1]] > filled[textual[-1]]):
        return candidates[-1]
    return textual[-1] if textual else None


def _runs_through_time(row: np.ndarray) -> bool:
    """Whether a row of data is really a header of successive years, or of dates."""
    data = [cell for cell in row if words.is_datum(cell)]
    if all(len(cell) == 4 and cell.isdecimal() for cell in data):
        steps = set(np.diff([int(cell) for cell in data]))
        return steps in ({1}, {-1}, {5}, {10})
    return len(data) >= _ROWS_OF_A_RUN and all(re.search(r".[-/a-zA-Z]", cell) for cell in data)
