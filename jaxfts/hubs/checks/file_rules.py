"""The rules on a submission as a file: its name, its folder, and how its columns are stored."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from jaxfts.hubs.checks.metadata import MODEL_ID, name_faults
from jaxfts.hubs.checks.problems import Problem, in_rows
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.tables import SUFFIXES, numbers, read_arrow, type_name
from jaxfts.hubs.config.tasks import MISSING, Round

FILE_NAME = re.compile(
    rf"(?P<round>\d{{4}}-\d\d-\d\d|[A-Za-z0-9_]+)-(?P<model>{MODEL_ID.pattern})"
    r"(\.(snappy|gzip|gz|brotli|zstd|lz4|lzo|bz2)(?=\.parquet))?\.\w+"
)


def name_and_folder(hub: Hub, path: Path) -> Iterator[Problem]:
    if (named := FILE_NAME.fullmatch(path.name)) is None:
        form = "It must be ROUND-TEAM-MODEL.csv, with only letters, digits and _ in TEAM and MODEL."
        yield Problem("file name", None, form)
        return
    model, folder = named["model"], path.parent.resolve()
    home = (hub.model_output / model).resolve()
    yield from (Problem("file name", None, fault) for fault in name_faults(hub, model))
    if folder.is_relative_to(hub.model_output.resolve()):
        is_misplaced = folder != home
    else:
        is_misplaced = folder.parent.name == "model-output" and folder.name != model
    if is_misplaced:
        yield Problem("file name", None, f"It must be in the folder {model}.")

    # A file of the same name in the hub is the one that this one replaces.
    for each in dict.fromkeys([folder, home]):
        for other in sorted(each.glob(f"{named['round']}-{model}.*")):
            if other.suffix in SUFFIXES and other.name != path.name:
                message = f"A model may have one file in a round: remove this one or {other}."
                yield Problem("number of files", None, message)

    described = hub.folder / "model-metadata"
    files = (each / f"{model}.{end}" for each in (described, folder) for end in ("yml", "yaml"))
    if described.is_dir() and not any(each.is_file() for each in files):
        yield Problem("metadata", None, f"The model has no metadata: add {described / model}.yml.")


def storage(round: Round, path: Path, table: pd.DataFrame) -> Iterator[Problem]:
    """What `table`, the file as text, no longer shows, and the hub's reader would trip on."""
    return _csv(round, path, table) if path.suffix == ".csv" else _typed(round, path)


def _csv(round: Round, path: Path, table: pd.DataFrame) -> Iterator[Problem]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        for row, cells in enumerate(csv.reader(file), start=1):
            if cells and len(cells) < table.shape[1]:
                message = f"The row has {len(cells)} cells, and the header has {table.shape[1]}."
                yield Problem("file format", row, message)
            elif cells and not any(cells):
                yield Problem("file format", row, "The row has only empty cells: delete it.")
    if round.types["value"] == "integer":
        is_whole = numbers(table["value"]) % 1 == 0
        is_digits = table["value"].str.fullmatch(r"\s*-?\d+\s*").astype(bool)
        message = "{row[value]!r} must be written in digits alone, as the hub reads integers."
        yield from in_rows("value", table[is_whole & ~is_digits], message)


def _typed(round: Round, path: Path) -> Iterator[Problem]:
    stored = read_arrow(path)
    for name, column in zip(stored.column_names, stored.columns, strict=True):
        if (found := type_name(column.type)) != (expected := round.types[name]):
            yield Problem("columns", None, f"{name} must be of type {expected}, not {found}.")
        elif any(str(each) in (MISSING, "nan") for each in column.unique().to_pylist()):
            message = f'{name} must be null where it is missing, and not NaN or the text "NA".'
            yield Problem("columns", None, message)
