"""Figures printed in Kowal (2019), arXiv:1902.07788, for its 95% intervals."""

import pandas as pd

_METHODS = ("NB-FTS", "Pois-FTS", "Gauss-FTS", "SARIMA", "sqrt-SARIMA", "NB-TS", "Pois-TS")


def _table(blocks: dict[str, tuple[tuple[float, ...], ...]], columns: list[str]) -> pd.DataFrame:
    """A block has a row for each of ``columns`` and an entry for each method, as printed."""
    frames = {
        block: pd.DataFrame(rows, columns, _METHODS[: len(rows[0])]).T
        for block, rows in blocks.items()
    }
    return pd.concat(frames, names=["block", "method"])


# Web Table 1.
INTERVALS = _table(
    {
        "Weeks 10-52, before the vaccine": (
            (543, 444, 1117, 2947, 1751, 600, 210),
            (0.96, 0.84, 0.89, 0.79, 0.92, 0.80, 0.13),
        ),
        "Weeks 10-52, after the vaccine": (
            (78, 72, 319, 3759, 1019, 37, 142),
            (0.98, 0.94, 0.89, 0.99, 1.00, 0.69, 0.08),
        ),
        "Weeks 26-52, before the vaccine": (
            (244, 202, 353, 2938, 1189, 729, 154),
            (0.96, 0.87, 0.97, 1.00, 0.99, 0.94, 0.09),
        ),
        "Weeks 26-52, after the vaccine": (
            (32, 33, 100, 3707, 867, 36, 70),
            (0.95, 0.92, 0.95, 1.00, 1.00, 0.82, 0.30),
        ),
        "r = 1000": ((20, 19, 22, 73, 33, 49, 24), (0.96, 0.93, 0.77, 0.92, 0.92, 0.93, 0.61)),
        "r = 10": ((24, 20, 26, 97, 42, 42, 21), (0.96, 0.91, 0.77, 0.92, 0.90, 0.94, 0.56)),
    },
    ["width", "coverage"],
)

# Table 1.
PEAKS = _table(
    {
        "Weeks 10-52": ((2535, 1504, 2717), (0.97, 0.84, 0.68), (11, 10, 39), (0.94, 1.00, 0.90)),
        "r = 1000": ((50, 41, 42), (0.95, 0.94, 0.88), (16, 14, 16), (1.00, 1.00, 1.00)),
        "r = 10": ((74, 48, 49), (0.96, 0.96, 0.86), (16, 14, 18), (1.00, 1.00, 0.99)),
    },
    ["size_width", "size_coverage", "time_width", "time_coverage"],
)
