"""The cost of `read_counts` as a table grows tenfold: python benchmarks/reader.py"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from jaxfts import read_counts

WEEKS = 1000
PLACES = (10, 100, 1000)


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


def main() -> None:
    print(f"{'rows':>10} {'CPU s':>7} {'peak MB':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.csv"
        for places in PLACES:
            write_table(path, places)
            seconds, megabytes = cost(path)
            print(f"{places * WEEKS:>10,} {seconds:>7.2f} {megabytes:>8.0f}")


if __name__ == "__main__":
    main()
