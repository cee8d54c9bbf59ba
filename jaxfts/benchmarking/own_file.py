"""Reading a user's CSV file of draws, as R or CmdStan writes one."""

import math
import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfts.benchmarking.agreement import SCALARS
from jaxfts.benchmarking.measurement import Measurement, stacked

_LOG_MEAN = re.compile(r"log_mean[\[._]?(\d+)[\].]?")  # log_mean[1], or as R's data frames mend it
_ALIASES = {".chain": "chain", "chain__": "chain", "divergent__": "diverging"}


def read(path: Path, points: int) -> Measurement:
    """A row for each draw after warm-up, in the order in which its chain made them."""
    try:
        return _measurement(_table(path), points)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _table(path: Path) -> pd.DataFrame:
    text = {"comment": "#", "encoding_errors": "replace"}
    if len(pd.read_csv(path, sep=";", nrows=0, **text).columns) > 1:  # as from write.csv2
        return pd.read_csv(path, sep=";", decimal=",", **text).rename(columns=_ALIASES)
    return pd.read_csv(path, **text).rename(columns=_ALIASES)


def _measurement(table: pd.DataFrame, points: int) -> Measurement:
    found = sorted((int(match[1]), x) for x in table if (match := _LOG_MEAN.fullmatch(x)))
    if len(found) != points:
        raise ValueError(
            f"the forecast has {points} points, so it needs the columns log_mean[1] to "
            f"log_mean[{points}], and it has {len(found)} such"
        )
    if "seconds" not in table:
        raise ValueError("add a column `seconds` with the run's wall time, warm-up included")
    if table.empty:
        raise ValueError("it has no draws: write a row for each")

    def numbers(name: str) -> np.ndarray:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            shown = str(table[name].iloc[bad[0]])
            raise ValueError(f"{name} must be a number, and is {shown!r} in draw {bad[0] + 1}")
        return values

    def cost(name: str) -> float:
        return float(numbers(name).max()) if name in table else math.nan

    draws = {name: numbers(name) for name in (*SCALARS, "diverging") if name in table}
    draws["log_mean"] = np.column_stack([numbers(name) for _, name in found])
    chain = table["chain"] if "chain" in table else pd.Series(1, table.index)
    rows = table.groupby(chain, dropna=False).indices.values()
    if len(lengths := {len(each) for each in rows}) > 1:
        raise ValueError(f"its chains have {min(lengths)} to {max(lengths)} draws: make them equal")
    chains = stacked([{name: x[each] for name, x in draws.items()} for each in rows])
    return Measurement(chains, *map(cost, ("seconds", "compile_seconds", "peak_memory_gb")))
