"""Workbooks, Parquet and pandas objects, whose typed cells become text that reads back exactly."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.data.reading import limits, words
from jaxfts.data.reading.text import Row

_ROWS_OF_A_TABLE = 3


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period):
        value = (value.end_time if value.freqstr.startswith("W") else value.start_time).date()
    if isinstance(value, datetime.datetime) and value.time() != datetime.time():
        zone = "Z" if value.utcoffset() == datetime.timedelta() else ""
        return f"{as_text(value.date())}T{value:%H:%M:%S}{zone}"
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    if isinstance(value, float | np.floating):
        if float(value).is_integer():
            return str(int(value))
        # A fourth decimal keeps 1.234 from being taken for a thousand and more.
        return f"{value}0" if str(value)[-4:-3] == "." and "e" not in str(value) else str(value)
    return str(value)


def frame_cells(source: pd.DataFrame | pd.Series, origin: str) -> tuple[list[str], np.ndarray]:
    """The headers and cells of a pandas object, its index first unless that only counts rows."""
    if isinstance(source, pd.Series):
        source = source.to_frame("count" if source.name is None else source.name)
    limits.check_table(origin, *source.shape)
    if isinstance(source.columns, pd.MultiIndex):
        source = source.set_axis(source.columns.get_level_values(-1), axis=1)
    columns: list[tuple[Any, Any]] = list(source.items())
    index = source.index
    if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
        levels = [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        columns = [level for level in levels if level[0] not in source.columns] + columns
    cells = np.empty((len(source), len(columns)), object)
    for position, (_, column) in enumerate(columns):
        codes, distinct = pd.factorize(column)
        # A missing value has the code -1, and so takes the last entry.
        texts = [words.clean(as_text(value)) for value in distinct] + [""]
        cells[:, position] = np.array(texts, object)[codes]
    return [words.clean(as_text(name)) for name, _ in columns], cells


def parquet_frame(content: bytes, origin: str) -> pd.DataFrame:
    """The columns that hold plain values; lists and records are left out."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        about, fields = file.metadata, file.schema_arrow
        limits.check_table(origin, about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if size > limits.UNPACKED_PARQUET_BYTES:
            raise ValueError(
                f"{origin} unpacks to {size // limits.MEGABYTE:,} MB, over the limit of "
                f"{limits.UNPACKED_PARQUET_BYTES // limits.MEGABYTE} MB. Keep fewer columns."
            )
        plain = [field.name for field in fields if not pa.types.is_nested(field.type)]
        return file.read(plain).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{origin} is a damaged Parquet file. Fetch or write it again.") from error


def workbook_rows(
    content: bytes, sheet: str | int | None, origin: str
) -> tuple[list[Row], datetime.date]:
    """The rows of the sheet named, or of the only one that holds a table, and the book's day 0."""
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it drops; none of them holds data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(content, origin, formulas=True)) as book:
            name, rows = _choose_sheet(book, sheet, origin)
            epoch = book.epoch.date()
        if any(cell.startswith("=") for _, cells in rows for cell in cells):
            with closing(_open(content, origin, formulas=False)) as book:
                _fill_formulas(rows, book[name], origin)
    return rows, epoch


def _open(content: bytes, origin: str, formulas: bool) -> Any:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= limits.UNPACKED_WORKBOOK_BYTES:
            file = io.BytesIO(content)
            return openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
    except Exception as error:  # A damaged workbook can raise nearly anything.
        raise _damaged(origin) from error
    raise ValueError(
        f"{origin} unpacks to {unpacked // limits.MEGABYTE:,} MB, over the limit of "
        f"{limits.UNPACKED_WORKBOOK_BYTES // limits.MEGABYTE} MB. Save the one sheet as CSV."
    )


def _damaged(origin: str) -> ValueError:
    return ValueError(f"{origin} is damaged, or is no .xlsx workbook. Save it as CSV or .xlsx.")


def _choose_sheet(book: Any, wanted: str | int | None, origin: str) -> tuple[str, list[Row]]:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        known = {str(number): name for number, name in enumerate(names, start=1)}
        known |= {name.strip().casefold(): name for name in names}
        if (name := known.get(str(wanted).strip().casefold())) is None:
            raise ValueError(
                f"{origin} has no sheet {wanted!r}. Set `sheet=` to one of {words.listing(names)}."
            )
        return name, _sheet_rows(book[name], origin)
    visible = [name for name in names if book[name].sheet_state == "visible"]
    found = None
    for name in visible:
        rows = _sheet_rows(book[name], origin)
        dense = sum(sum(map(words.is_datum, cells)) > 1 for _, cells in rows)
        if dense >= _ROWS_OF_A_TABLE or len(visible) == 1:
            if found:
                raise ValueError(
                    f"{origin} has tables on several sheets. Set `sheet=` to one of "
                    f"{words.listing(visible)}."
                )
            found = name, rows
    return found or ("", [])


def _cells(sheet: Any, origin: str) -> Iterator[tuple[Any, ...]]:
    # The size that a sheet declares is often wrong, and would cut rows off or pad them.
    sheet.reset_dimensions()
    try:
        yield from sheet.iter_rows()
    except Exception as error:
        raise _damaged(origin) from error


def _sheet_rows(sheet: Any, origin: str) -> list[Row]:
    rows, seen = [], 0
    for number, cells in enumerate(_cells(sheet, origin), start=1):
        seen += len(cells)
        limits.check_table(origin, rows=number, cells=seen)
        if cells:
            texts = [as_text(cell.value) for cell in cells]
            for position, cell in enumerate(cells):
                if cell.data_type == "f" and not texts[position].startswith("="):
                    texts[position] = "=(an array formula)"
            rows.append((number, texts))
    return rows


def _fill_formulas(rows: list[Row], sheet: Any, origin: str) -> None:
    """Put in each formula's saved result. One never computed stays, to be refused if it is used."""
    by_number = dict(rows)
    for number, cells in enumerate(_cells(sheet, origin), start=1):
        for position, cell in enumerate(cells):
            if cell.value is not None or cell.data_type != "n":
                by_number[number][position] = as_text(cell.value)
