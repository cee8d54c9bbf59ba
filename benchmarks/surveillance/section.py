"""What a section of the evaluation provides, and where its forecasts are kept."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import pandas as pd

from benchmarks.surveillance.forecasts import Sampler
from benchmarks.surveillance.models import Entry
from jaxfts.files import atomic_path

Tables = Iterator[tuple[str, pd.DataFrame]]


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("JAXFTS_DATA_DIR", ".")).expanduser() / name
    if not folder.is_dir():
        raise FileNotFoundError(f"Set JAXFTS_DATA_DIR to the folder that holds {name}/.")
    return folder


@dataclass(frozen=True)
class Section(ABC):
    """Attributes:
    out: The folder of all sections' results.
    tuning: Whether to use only the origins on which modelling choices are made.
    reference: The model of ours that the others' scores are divided by, if any.
    sampler: The arguments of `fit`, unless the command gives others.
    """

    out: Path
    tuning: bool = False
    name: ClassVar[str]
    reference: ClassVar[str | None] = None
    sampler: ClassVar[Sampler] = {"chains": 2, "warmup": 400, "draws": 600, "thin": 2}
    resumes: ClassVar[bool] = True

    @abstractmethod
    def origins(self) -> list[str]: ...

    @abstractmethod
    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame: ...

    @abstractmethod
    def tables(self, forecasts: pd.DataFrame) -> Tables:
        """Titled tables, from what `read` gave."""

    def tasks(self) -> list[tuple["Section", str]]:
        """All that a model must forecast for this section's tables."""
        return [(self, origin) for origin in self.origins()]

    def path(self, model: str, origin: str) -> Path:
        return self.out / self.name / model / f"{origin}.parquet"

    def write(self, model: str, origin: str, table: pd.DataFrame) -> None:
        with atomic_path(self.path(model, origin)) as path:
            table.to_parquet(path, index=False)

    def read(self, models: Sequence[str] | None) -> pd.DataFrame:
        """The finished forecasts of these models, or of all, with their `attrs` as columns."""
        stored = sorted(folder.name for folder in (self.out / self.name).glob("*"))
        names = dict.fromkeys(filter(None, [self.reference, *(models or stored)]))
        parts = []
        for model in names:
            for origin in self.origins():
                if (path := self.path(model, origin)).is_file():
                    table = pd.read_parquet(path)
                    figures, table.attrs = table.attrs, {}
                    parts.append(table.assign(model=model, origin=origin, **figures))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
