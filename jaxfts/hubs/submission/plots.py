"""The page of charts to look over before submitting."""

import math

import numpy as np
import pandas as pd
from matplotlib import dates as mdates
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from jaxfts.hubs.submission.paths import Part, Paths
from jaxfts.results import intervals
from jaxfts.studies.figures import finished, literal

_COLUMNS = 6
_PAST = np.timedelta64(140, "D")
_YEAR = np.timedelta64(364, "D")  # whole weeks
_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# An axis stops at this multiple of the largest count or median, so that a wide band hides neither.
_HEADROOM = 2.5


def review_page(parts: list[Part], title: str) -> Figure:
    """A chart for each location, the totals first."""
    charts = [
        (part, place)
        for part in parts
        for place in (*part.known.totals, *(part.known.data.places or ()))
    ]
    columns = min(len(charts), _COLUMNS if len(charts) > 9 else 3)
    rows = math.ceil(len(charts) / columns)
    width, height = max(3.1 * columns, 8), 2.1 * rows + 1.3
    figure, axes = plt.subplots(rows, columns, figsize=(width, height), squeeze=False)
    # Fixed margins, since a layout engine takes longer than the rest for 50 charts.
    margins = {"left": 0.7 / width, "right": 1 - 0.2 / width, "bottom": 0.35 / height}
    figure.subplots_adjust(**margins, top=1 - 1.15 / height, wspace=0.25, hspace=0.42)
    for panel, (part, place) in zip(axes.flat, charts, strict=False):
        _chart(panel, part, place)
        name = part.names.get(place, place)
        label = name if name == place else f"{name} ({place})"
        label += f": {part.known.series.target.name}" if parts[1:] else ""
        panel.set_title(literal(label), fontsize=10, loc="left")
    for panel in axes.flat[len(charts) :]:
        panel.remove()
    figure.suptitle(literal(title), y=1 - 0.12 / height)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    anchor, across = (0.5, 1 - 0.35 / height), 7 if width > 12 else 4
    figure.legend(
        handles, labels, loc="upper center", bbox_to_anchor=anchor, ncols=across, frameon=False
    )
    return finished(figure)


def _chart(panel: Axes, part: Part, place: str) -> None:
    known, paths = part.known, part.paths
    row, dates, latest = known.locations.index(place), known.dates, known.latest_report

    def series(values: np.ndarray) -> np.ndarray:
        return known.with_totals(values[:, known.data.exists])[row]

    counts, recent = series(known.data.values), dates >= latest - _PAST
    is_peak = [each.definition.kind.startswith("peak") for each in part.cells]
    steps = [each.dates for each, peak in zip(part.cells, is_peak, strict=True) if not peak]
    ahead = np.unique(np.concatenate(steps or [paths.dates[paths.dates > latest]]))
    end = max(latest, *ahead)
    before = (dates + _YEAR >= latest - _PAST) & (dates + _YEAR <= end)
    panel.plot(dates[before] + _YEAR, counts[before], color="0.75", lw=1, label="A year earlier")
    panel.plot(dates[recent], counts[recent], ".-", color="k", lw=0.8, ms=4, label="Reported")
    last = series(known.previous)
    revised = recent & (last != counts)
    panel.plot(dates[revised], last[revised], "x", color="C3", ms=4, label="In the release before")

    bands = intervals.quantiles(paths.at(np.array(place), ahead)[None], _LEVELS)
    panel.fill_between(ahead, bands[0], bands[4], color="C0", alpha=0.2, lw=0, label="95%")
    panel.fill_between(ahead, bands[1], bands[3], color="C0", alpha=0.4, lw=0, label="50%")
    panel.plot(ahead, bands[2], ".-", color="C0", ms=4, label="Median")
    shown = np.nanmax([1, *counts[recent | before], *bands[2]])
    panel.set_ylim(0, 1.05 * min(np.nanmax([shown, *bands[4]]), _HEADROOM * shown))
    if any(is_peak):
        window = part.cells[is_peak.index(True)].dates
        note = _peak(paths, place, window)
        panel.text(0.02, 0.97, note, transform=panel.transAxes, size=8, va="top", color="0.3")
    months = (end - latest + _PAST) / np.timedelta64(30, "D")
    panel.xaxis.set_major_locator(mdates.MonthLocator(interval=math.ceil(months / 7)))
    panel.xaxis.set_major_formatter(mdates.DateFormatter("%b"))
    panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    panel.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    panel.tick_params(labelsize=8)


def _peak(paths: Paths, place: str, window: np.ndarray) -> str:
    counts = np.nan_to_num(paths.at(np.array(place), window))
    low, middle, high = intervals.quantiles(counts.max(axis=1)[None], _LEVELS[::2])
    date = pd.Timestamp(window[np.bincount(counts.argmax(axis=1)).argmax()])
    return f"Peak {middle:,.0f} ({low:,.0f} to {high:,.0f})\nlikeliest on {date.day} {date:%b}"
