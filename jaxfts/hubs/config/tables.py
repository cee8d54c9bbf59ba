"""A hub's tables, in CSV, Parquet or Arrow files, read as text and written with the hub's types."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxfts.files import atomic_path, write_csv
from jaxfts.hubs.config.tasks import MISSING, Round, as_text

if TYPE_CHECKING:
    import pyarrow as pa

SUFFIXES = (".csv", ".parquet", ".arrow")
PLAIN_NUMBERS = "%.15g"  # a count is 1258, not 1258.0


def read_table(path: Path) -> pd.DataFrame:
    """Every cell as text, with "NA" for a missing one.

    The index numbers the rows as a spreadsheet would in a CSV file, and from 1 in the others.
    """
    try:
        return _read_csv(path) if path.suffix == ".csv" else _as_text(read_arrow(path))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} cannot be read as {path.suffix[1:]}: {error}") from None


def _read_csv(path: Path) -> pd.DataFrame:
    # Read with no header, so that a repeated name or a row that is too long is not mended.
    options: dict[str, Any] = {"header": None, "na_filter": False, "skip_blank_lines": False}
    cells = pd.read_csv(path, dtype=object, encoding="utf-8-sig", **options)
    table = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1)
    table.index += 1
    empty = table.to_numpy() == ""
    return table.mask(empty, MISSING)[~empty.all(axis=1)]


def read_arrow(path: Path) -> "pa.Table":
    from pyarrow import feather, parquet

    if path.suffix not in SUFFIXES:
        raise ValueError(f"a hub's tables end in {', '.join(SUFFIXES)}")
    if path.suffix == ".arrow":
        return feather.read_table(path, memory_map=False)
    with parquet.ParquetFile(path) as file:
        return file.read()


def _as_text(table: "pa.Table") -> pd.DataFrame:
    """A stored index of pandas' is a column like any other, as it is to the hub."""
    columns = []
    for column in table.columns:
        codes, values = pd.factorize(column.to_pandas())
        texts = [str(each.date()) if hasattr(each, "date") else as_text(each) for each in values]
        columns.append(pd.Series([*texts, MISSING], dtype=object).to_numpy()[codes])
    cells = pd.DataFrame(dict(enumerate(columns)), index=range(1, len(table) + 1), dtype=object)
    return cells.set_axis(table.column_names, axis=1)


def numbers(column: pd.Series) -> pd.Series:
    """NaN for a cell that is not a number. Python's own parser gives the nearest float exactly."""
    return column.map({text: _number(text) for text in column.unique()}).astype(float)


def _number(text: str) -> float:
    try:
        return float("nan") if "_" in text else float(text)
    except ValueError:
        return float("nan")


def type_name(stored: "pa.DataType") -> str:
    """The hub's name for a stored type; or for one that no hub takes, a name to show."""
    from pyarrow import types

    tests = {
        "character": (types.is_string, types.is_large_string, types.is_string_view),
        "integer": (types.is_integer,),
        "double": (types.is_floating, types.is_decimal),
        "Date": (types.is_date32,),
        "logical": (types.is_boolean,),
        "categorical": (types.is_dictionary,),
    }
    fitting = (name for name, own in tests.items() if any(test(stored) for test in own))
    return next(fitting, str(stored))


def write_table(table: pd.DataFrame, path: Path, round: Round) -> None:
    """Write a submission, whose columns are text but for `value`."""
    if path.suffix == ".csv":
        write_csv(table, path, float_format=PLAIN_NUMBERS)
        return
    import pyarrow as pa
    from pyarrow import feather, parquet

    arrow = {"integer": pa.int32(), "double": pa.float64(), "Date": pa.date32()}
    arrow |= {"logical": pa.bool_(), "character": pa.string()}
    columns = {
        name: pa.array(table[name].mask(table[name] == MISSING), from_pandas=True).cast(
            arrow[round.types[name]]
        )
        for name in round.columns
    }
    write = parquet.write_table if path.suffix == ".parquet" else feather.write_feather
    with atomic_path(path) as temporary:
        write(pa.table(columns), temporary)
