"""The tidy tables that a study's records make up."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfts.files import write_csv
from jaxfts.studies.engine.convergence import has_converged
from jaxfts.studies.engine.store import Results

RUN_COLUMNS = ("ess", "seconds", "cpu_seconds", "reason", "converged")


def tabulate(
    results: Mapping[str, Results], run_columns: Sequence[str], *, name_methods: bool
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The rows of all the records' forecasts and of their peaks, and a row for each record."""
    forecasts, peaks, runs = [], [], []
    for name, (settings, records) in results.items():
        for _, record in sorted(records.items()):
            labels = {"method": name, **record.labels} if name_methods else record.labels
            figures = vars(record) | {"converged": has_converged(record, settings)}
            forecasts.append((labels, record.forecasts))
            peaks.append((labels, record.peaks))
            runs.append(labels | {column: figures[column] for column in run_columns})
    columns = None if runs else ["method", *run_columns]
    return _stacked(forecasts), _stacked(peaks), pd.DataFrame(runs, columns=columns)


def failures(runs: pd.DataFrame) -> pd.DataFrame:
    """The labels and the reason of each run that failed."""
    return runs[runs["reason"] != ""].drop(columns=[x for x in RUN_COLUMNS if x != "reason"])


def write_tables(folder: str | os.PathLike[str], **tables: pd.DataFrame) -> None:
    """Write each table to a CSV file of its name."""
    for name, table in tables.items():
        write_csv(table, Path(folder) / f"{name}.csv")


def _stacked(tables: list[tuple[dict[str, Any], pd.DataFrame]]) -> pd.DataFrame:
    tables = [(labels, table) for labels, table in tables if not table.empty]
    if not tables:
        return pd.DataFrame(columns=["method"])
    labels = pd.DataFrame([labels for labels, _ in tables])
    repeated = labels.loc[labels.index.repeat([len(table) for _, table in tables])]
    rows = pd.concat([table for _, table in tables], ignore_index=True)
    return pd.concat([repeated.reset_index(drop=True), rows], axis=1)
