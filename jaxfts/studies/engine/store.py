"""A study's folder: its settings, and one file for each method and task.

study.json                     format version and settings, with a "kind" unless it is of forecasts
methods/<method>/method.json   the method's name, settings and revision
methods/<method>/000012.npz    task 12: a JSON header and two record arrays, with no pickle

A parameter study has a method for each scenario. Its table, like a calibration's, is "forecasts".
A sampler's forecast may also have the array "converged".
"""

import io
import json
import os
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfts.files import atomic_path
from jaxfts.studies.engine.identity import digest

FORMAT = "jaxfts-study"
VERSION = 1
PARAMETERS, CALIBRATION = "parameter study", "calibration"
_READERS = {None: "load_study", PARAMETERS: "ParameterStudy.load", CALIBRATION: "Calibration.load"}
_MAX_SLUG = 40
_MAX_SHOWN = 120


@dataclass(frozen=True)
class Record:
    """What one method made of one task. A failure has a ``reason`` and empty tables."""

    index: int
    labels: dict[str, Any]
    forecasts: pd.DataFrame = field(default_factory=pd.DataFrame)
    peaks: pd.DataFrame = field(default_factory=pd.DataFrame)
    ess: float = np.nan
    seconds: float = np.nan
    cpu_seconds: float = np.nan
    reason: str = ""
    converged: bool | None = None


class Results(NamedTuple):
    """One method's settings, which have "chains" if it is a sampler, and its records by task."""

    settings: dict[str, Any]
    records: dict[int, Record]


class Store:
    """Reads and writes one study's folder. Every write is atomic."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._manifest = self.folder / "study.json"

    def open(
        self,
        settings: dict[str, Any],
        methods: dict[str, dict[str, Any]],
        revisions: dict[str, int],
    ) -> None:
        """Start the study, or check that it is the one in the folder before changing anything."""
        if self.folder.is_file():
            raise ValueError(f"{self.folder} is a file: give a folder for the study.")
        if self._manifest.exists():
            found = self.settings_of(settings.get("kind"))
            _refuse_changes(found, settings, f"The study in {self.folder}", "")
        elif any(self.folder.glob("methods/*")):
            raise ValueError(f"{self.folder} has results but no study.json: use another folder.")
        stored = self._stored_methods()
        for name in methods.keys() & stored.keys():
            cure = f", or delete {self._home(name)}"
            _refuse_changes(stored[name], methods[name], f"{name} in {self.folder}", cure)

        if not self._manifest.exists():
            _write_json(
                {"format": FORMAT, "version": VERSION, "settings": settings}, self._manifest
            )
        new = [name for name in methods if name not in stored]
        for position, name in enumerate(new, start=len(stored)):
            entry = {"name": name, "position": position, "settings": methods[name]}
            entry["revision"] = revisions[name]
            _write_json(entry, self._home(name) / "method.json")

    def settings(self) -> dict[str, Any]:
        if not self._manifest.is_file():
            raise FileNotFoundError(f"{self.folder} holds no study: it has no study.json.")
        manifest = _read_json(self._manifest)
        if manifest.get("format") != FORMAT:
            raise ValueError(f"{self._manifest} is not from jaxfts: use another folder.")
        if manifest["version"] > VERSION:
            raise ValueError(
                f"{self.folder} has format version {manifest['version']}, and this jaxfts reads "
                f"up to {VERSION}: upgrade jaxfts."
            )
        return manifest["settings"]

    def settings_of(self, kind: str | None) -> dict[str, Any]:
        settings = self.settings()
        if (found := settings.get("kind")) != kind:
            reader = _READERS.get(found, "a later jaxfts")
            raise ValueError(
                f"{self.folder} holds another kind of study, a {found or 'study of forecasts'}: "
                f"use another folder, or open this one in Python with {reader}."
            )
        return settings

    def read_all(self) -> dict[str, Results]:
        stored = self._stored_methods()
        return {name: Results(settings, self.read(name)) for name, settings in stored.items()}

    def revision(self, method: str) -> int:
        """The revision of the model with which a method's results were begun."""
        return _read_json(self._home(method) / "method.json").get("revision", 1)

    def write(self, method: str, record: Record) -> None:
        header = dict(vars(record))
        arrays: dict[str, Any] = {
            name: _packed(header.pop(name)) for name in ("forecasts", "peaks")
        }
        # Outside the header, in which earlier releases would refuse a name that they do not know.
        if (converged := header.pop("converged")) is not None:
            arrays["converged"] = converged
        content = io.BytesIO()
        np.savez_compressed(content, header=json.dumps(header), **arrays)
        _write(content.getvalue(), self._home(method) / f"{record.index:06d}.npz")

    def read(self, method: str) -> dict[int, Record]:
        records = map(_read_record, self._home(method).glob("[0-9]*.npz"))
        return {record.index: record for record in records}

    def _stored_methods(self) -> dict[str, dict[str, Any]]:
        entries = map(_read_json, self.folder.glob("methods/*/method.json"))
        ordered = sorted(entries, key=lambda entry: (entry["position"], entry["name"]))
        return {entry["name"]: entry["settings"] for entry in ordered}

    def _home(self, method: str) -> Path:
        """A method's folder. The slug makes any name a safe path, and the hash makes it unique."""
        slug = re.sub(r"[^a-z0-9]+", "-", method.lower()).strip("-")[:_MAX_SLUG]
        return self.folder / "methods" / f"{slug or 'method'}-{digest(method)[:8]}"


def _refuse_changes(stored: dict[str, Any], given: dict[str, Any], what: str, cure: str) -> None:
    if changes := _changes(stored, json.loads(json.dumps(given, default=_plain))):
        raise ValueError(
            f"{what} was run with other settings: {'; '.join(changes)}. "
            f"Resume with the same settings, or use another folder{cure}."
        )


def _changes(old: Any, new: Any, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        return [each for key in old | new for each in _changes(old.get(key), new.get(key), key)]
    return [] if old == new else [f"{name} was {old!s:.{_MAX_SHOWN}}, not {new!s:.{_MAX_SHOWN}}"]


def _plain(value: np.generic) -> Any:
    return value.item()


def _write(content: bytes, path: Path) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _write_json(content: dict[str, Any], path: Path) -> None:
    _write(f"{json.dumps(content, indent=1, default=_plain)}\n".encode(), path)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text("utf-8")))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged or not from jaxfts: use another folder.") from error


def _packed(table: pd.DataFrame) -> np.ndarray:
    """Text goes in as fixed-width Unicode, since NumPy would pickle an object column."""
    if table.empty:
        return np.empty(0)
    columns = [
        np.array(column.tolist()) if column.dtype.kind == "O" else column.to_numpy()
        for _, column in table.items()
    ]
    fields = [(name, column.dtype) for name, column in zip(table, columns, strict=True)]
    return np.rec.fromarrays(columns, dtype=fields)


def _unpacked(array: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({name: array[name] for name in array.dtype.names or ()})


def _read_record(path: Path) -> Record:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return Record(
                forecasts=_unpacked(stored["forecasts"]),
                peaks=_unpacked(stored["peaks"]),
                converged=bool(stored["converged"]) if "converged" in stored else None,
                **json.loads(stored["header"].item()),
            )
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged: delete it, and resume the study.") from error
