"""The plots of a parameter study and of a calibration."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfts.studies.estimates.uniformity import GRID, Band, counts_below
from jaxfts.studies.figures import COLOURS, finished, literal

_Z = 1.96
_MARKERS = "osD^v"
_DODGE = 0.4  # of the distance between scenarios, over which the series are spread
_COLUMNS = 4
_LONG_LABELS = 28  # characters, above which an axis's labels are slanted


def performance(scores: pd.DataFrame, grid: list[str], level: float, note: str) -> Figure:
    """A row for each quantity. The grid's first name runs along x, and its others make series."""
    table = scores.reset_index()
    along, others = (grid[0], ["method", *grid[1:]]) if grid else ("method", [])
    ticks = list(dict.fromkeys(table[along]))
    table["x"] = [ticks.index(each) for each in table[along]]
    table["series"] = [_series(row, others) for row in table.to_dict("records")]
    series = list(dict.fromkeys(table["series"]))
    quantities = list(dict.fromkeys(table.loc[table["replicates"] > 0, "quantity"]))
    titles = {"bias": "Bias", "rmse": "RMSE", "coverage": f"Coverage of {100 * level:g}% intervals"}
    titles["width"] = "Their mean width"

    size = 11, 1.3 + 1.9 * len(quantities)
    figure, axes = plt.subplots(
        len(quantities), len(titles), figsize=size, layout="constrained", sharex=True, squeeze=False
    )
    handles = {}
    for panels, quantity in zip(axes, quantities, strict=True):
        panels[0].set_ylabel(literal(quantity))
        panels[0].axhline(0, color="0.6", lw=0.8)
        panels[2].axhline(level, color="0.6", lw=0.8)
        for name, rows in table[table["quantity"] == quantity].groupby("series", sort=False):
            rows, number = rows.sort_values("x"), series.index(name)
            x = rows["x"] + _DODGE * ((number + 0.5) / len(series) - 0.5)
            style = {"color": f"C{number % COLOURS}", "marker": _MARKERS[number % len(_MARKERS)]}
            style["ls"] = "-" if grid else ""
            for panel, measure in zip(panels, titles, strict=True):
                error = _Z * rows[f"{measure}_se"]
                handles[name] = panel.errorbar(x, rows[measure], error, ms=4, lw=1, **style)
        low, high = panels[2].get_ylim()
        panels[2].set_ylim(max(low, -0.02), min(high, 1.02))
    names = [literal(_text(each)) for each in ticks]
    slant = {"rotation": 30, "ha": "right"} if len("".join(names)) > _LONG_LABELS else {}
    for top, bottom, title in zip(axes[0], axes[-1], titles.values(), strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set(xlabel=literal(along), xlim=(-0.5, len(ticks) - 0.5))
        bottom.set_xticks(range(len(ticks)), names, **slant)
    if others:
        # A space keeps a name that starts with an underscore in the legend.
        labels = [f" {literal(str(name))}" for name in handles]
        figure.legend(handles.values(), labels, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"{note}. Bars are 95% Monte Carlo intervals.", fontsize="medium")
    return finished(figure)


def rank_ecdfs(ranks: pd.DataFrame, scores: pd.DataFrame, share: float, title: str) -> Figure:
    """A panel for each quantity, and a line for each element, whose false-alarm rate is `share`."""
    quantities = list(ranks.groupby("quantity", sort=False))
    columns = math.ceil(len(quantities) / math.ceil(len(quantities) / _COLUMNS))
    rows = math.ceil(len(quantities) / columns)
    figure = plt.figure(figsize=(max(2.6 * columns, 8), 1 + 2 * rows), layout="constrained")
    size = int(scores["replicates"].max())
    lower, upper = (each / size - GRID for each in Band(size).limits(share))
    for number, (quantity, own) in enumerate(quantities):
        panel = figure.add_subplot(rows, columns, number + 1)
        panel.fill_between(GRID, lower, upper, color="0.88", lw=0)
        _ecdfs(panel, str(quantity), own, scores.loc[quantity])
    figure.suptitle(title, fontsize="medium")
    figure.supxlabel("Rank of the truth among the draws, as a share", fontsize="medium")
    figure.supylabel("ECDF less the uniform", fontsize="medium")
    return finished(figure)


def _ecdfs(panel: Axes, quantity: str, ranks: pd.DataFrame, scores: pd.DataFrame) -> None:
    for element, own in ranks.groupby("element", sort=False):
        difference = counts_below(own["rank"].to_numpy()) / len(own) - GRID
        passed = scores.loc[element, "passed"]
        panel.plot(GRID, difference, color="C0" if passed else "C3", lw=1, zorder=3 - passed)
    title, colour = quantity, "black"
    if not scores["passed"].all():
        worst = scores.index[np.argmin(scores["p_value"])]
        title, colour = f"{quantity} fails" + (f"\nat {worst}" if worst else ""), "C3"
    panel.set_title(literal(title), fontsize="medium", color=colour)
    panel.set(xlim=(0, 1), xticks=[0, 0.5, 1])


def _series(row: dict[Any, Any], names: list[str]) -> str:
    return ", ".join(row[x] if x == "method" else f"{x} = {_text(row[x])}" for x in names)


def _text(label: Any) -> str:
    return f"{label:.10g}" if isinstance(label, float) else str(label)
