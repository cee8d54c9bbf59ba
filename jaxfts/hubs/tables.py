"""A hub's tables, in CSV, Parquet or Arrow files, read as text and written with the hub's types."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxfts.files import atomic_path, write_csv
from jaxfts.hubs.tasks import MISSING, Round, as_text

SUFFIXES = (".csv", ".parquet", ".arrow")
PLAIN_NUMBERS = "%.15g"  # a count is 1258, not 1258.0


def read_table(path: Path) -> pd.DataFrame:
    """Every cell as text, with "NA" for a missing one.

    The index numbers the rows as a spreadsheet would in a CSV file, and from 1 in the others.
    """
    try:
        return _read_csv(path) if path.suffix == ".csv" else _as_text(_read_typed(path))
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as {path.suffix[1:]}: {error}") from None


def _read_csv(path: Path) -> pd.DataFrame:
    # Read with no header, so that a repeated name or a row that is too long is not mended.
    options: dict[str, Any] = {"header": None, "na_filter": False, "skip_blank_lines": False}
    cells = pd.read_csv(path, dtype=object, encoding="utf-8-sig", **options)
    table = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1)
    table.index += 1
    empty = table.to_numpy() == ""
    return table.mask(empty, MISSING)[~empty.all(axis=1)]


def _read_typed(path: Path) -> pd.DataFrame:
    if path.suffix not in SUFFIXES:
        raise ValueError(f"a hub's tables end in {', '.join(SUFFIXES)}")
    if path.suffix == ".arrow":
        return pd.read_feather(path)
    return pd.read_parquet(path, partitioning=None)


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for name, column in table.items():
        codes, values = pd.factorize(column)
        texts = [str(each.date()) if hasattr(each, "date") else as_text(each) for each in values]
        columns[name] = pd.Series([*texts, MISSING], dtype=object).to_numpy()[codes]
    return pd.DataFrame(columns, index=range(1, len(table) + 1), dtype=object)


def numbers(column: pd.Series) -> pd.Series:
    """NaN for a cell that is not a number. Python's own parser gives the nearest float exactly."""
    return column.map({text: _number(text) for text in column.unique()}).astype(float)


def _number(text: str) -> float:
    try:
        return float("nan") if "_" in text else float(text)
    except ValueError:
        return float("nan")


def column_types(round: Round) -> dict[str, str]:
    """Each column's type in a typed file: character, integer, double, logical or Date."""
    types = {}
    for name in round.task_ids:
        values = [task.ids[name] for task in round.tasks if task.ids[name].listed]
        if values and all(each.is_numeric for each in values):
            whole = all(text.lstrip("-").isdecimal() for each in values for text in each.listed)
            types[name] = "integer" if whole else "double"
        else:
            dated = values and all(each.are_dates for each in values)
            types[name] = "Date" if dated else "character"
    whole = all(output.is_integer for task in round.tasks for output in task.outputs.values())
    value = "integer" if whole else "double"
    return types | {"output_type": "character", "output_type_id": round.id_type, "value": value}


def stored_types(path: Path) -> dict[str, str]:
    """The types that a Parquet or Arrow file gives its columns, but for any with no type."""
    import pyarrow as pa
    from pyarrow import parquet

    if path.suffix == ".parquet":
        schema = parquet.read_schema(path)
    else:
        with pa.ipc.open_file(path) as file:
            schema = file.schema
    tests = {
        "integer": pa.types.is_integer,
        "double": pa.types.is_floating,
        "Date": pa.types.is_temporal,
        "logical": pa.types.is_boolean,
    }
    return {
        field.name: next((name for name, test in tests.items() if test(field.type)), "character")
        for field in schema
        if not pa.types.is_null(field.type)
    }


def write_table(table: pd.DataFrame, path: Path, round: Round) -> None:
    """Write a submission, whose columns are text but for `value`."""
    if path.suffix == ".csv":
        write_csv(table, path, float_format=PLAIN_NUMBERS)
        return
    import pyarrow as pa
    from pyarrow import feather, parquet

    arrow = {"integer": pa.int32(), "double": pa.float64(), "Date": pa.date32()}
    columns = {
        name: pa.array(table[name].mask(table[name] == MISSING), from_pandas=True).cast(
            arrow.get(kind, pa.string())
        )
        for name, kind in column_types(round).items()
    }
    write = parquet.write_table if path.suffix == ".parquet" else feather.write_feather
    with atomic_path(path) as temporary:
        write(pa.table(columns), temporary)
