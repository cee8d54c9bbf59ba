"""The cost of `read_counts` as a table grows tenfold, and how often it warns of the last counts.

python benchmarks/reader.py
python benchmarks/reader.py warnings [TABLE ...]
"""

import logging
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfts import Curves, datasets, read_counts
from jaxfts.data.anomalies import recent_anomalies

WEEKS = 1000
PLACES = (10, 100, 1000)
# How many last counts each fault changes, and by what factor. It is planted only in large counts.
FAULTS = {"times 7": (1, 7), "over 7": (1, 1 / 7), "collapsed": (5, 1 / 50)}
LARGE = 50


def write_table(path: Path, places: int) -> None:
    """A long table of weekly counts, with day-first dates."""
    dates = pd.date_range("2000-01-08", periods=WEEKS, freq="7D").strftime("%d/%m/%Y")
    table = {
        "place": np.repeat([f"place {number}" for number in range(places)], WEEKS),
        "date": np.tile(dates, places),
        "cases": np.random.default_rng(0).negative_binomial(2, 0.01, places * WEEKS),
    }
    pd.DataFrame(table).to_csv(path, index=False)


def cost(path: Path) -> tuple[float, float]:
    """CPU seconds and peak megabytes, from separate runs since tracing slows Python down."""
    start = time.process_time()
    read_counts(path, all_places=True)
    seconds = time.process_time() - start
    tracemalloc.start()
    read_counts(path, all_places=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def warning_rates(curves: Curves, origins: int = 2000) -> dict[str, float]:
    """The share of series that get a warning when cut at a random count after the first season."""
    values = curves.values.reshape(-1, *curves.exists.shape)
    exposure = curves.exposure.reshape(values.shape)
    cells = np.argwhere(np.isfinite(values[:, 1:]))
    warned: dict[str, list[bool]] = {name: [] for name in ("as it is", *FAULTS)}
    for place, season, point in np.random.default_rng(0).permutation(cells)[:origins]:
        whole = Curves(values[place], exposure[place], dates=curves.dates)
        known = whole.until(whole.seasons[season + 1], point + 1)
        warned["as it is"].append(bool(recent_anomalies(known)))
        for name, (periods, factor) in FAULTS.items():
            faulty = known.values.copy()
            last = np.flatnonzero(np.isfinite(faulty))[-periods - 1 :]
            if faulty.flat[last].min() >= LARGE:
                faulty.flat[last[1:]] = np.floor(faulty.flat[last[1:]] * factor)
                warned[name].append(bool(recent_anomalies(known.replace(values=faulty))))
    return {name: float(np.mean(each)) for name, each in warned.items()}


def show_warnings(paths: list[str]) -> None:
    sets = {"London": datasets.london_measles()}
    sets |= {disease: datasets.tycho(disease) for disease in ("measles", "polio")}
    sets |= {Path(path).name: read_counts(path, all_places=True) for path in paths}
    table = pd.DataFrame({name: warning_rates(curves) for name, curves in sets.items()})
    print(table.T.to_string(float_format="{:.1%}".format))


def show_costs() -> None:
    print(f"{'rows':>10} {'CPU s':>7} {'peak MB':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.csv"
        for places in PLACES:
            write_table(path, places)
            seconds, megabytes = cost(path)
            print(f"{places * WEEKS:>10,} {seconds:>7.2f} {megabytes:>8.0f}")


if __name__ == "__main__":
    logging.getLogger("jaxfts").setLevel(logging.ERROR)
    if sys.argv[1:2] == ["warnings"]:
        show_warnings(sys.argv[2:])
    else:
        show_costs()
