"""The fan chart of a forecast, after the paper's figure of 1961."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import groupby

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxfts.data.curves import Curves
from jaxfts.results import intervals
from jaxfts.results.forecasts.draws import ForecastDraws
from jaxfts.results.plots.fonts import legible
from jaxfts.results.plots.layout import noun

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, PALE_BLUE, ORANGE, INK = "#0072B2", "#B8D7E9", "#D55E00", "#222222"
PURPLE = "#AA3377"
INNER_LEVELS = (0.8, 0.5)
PEAK_LEVEL = 0.8  # of the peak's joint region, as in the paper
# The region may stretch the axis to this many times the fan's height, and is cut off there.
PEAK_HEADROOM = 2
HISTOGRAM_BINS = 30
# The histogram of the peak's size leaves out this much of each tail, which can be very long.
HISTOGRAM_TAIL = 0.002
# Sizes that span this ratio are drawn on a log scale.
LOG_SCALE_RATIO = 30
# More small charts than this cannot be read, and thousands cannot be drawn.
MAX_PANELS, MAX_COLUMNS = 60, 5


def plot_forecasts(
    forecasts: Sequence[ForecastDraws],
    *,
    truth: Curves | None = None,
    level: float = 0.95,
    interval: str = "equal_tailed",
    title: str | None = None,
) -> Figure:
    """One forecast's chart with its peak, or a small chart for each of several. None has places."""
    intervals.interval(np.zeros((1, 2)), level, interval)  # refuse before a figure is opened
    if len(forecasts) == 1:
        return _single(forecasts[0], _outcome(forecasts[0], truth), level, interval, title)
    title = title or f"Forecasts for {_seasons(forecasts[0])}"
    if len(forecasts) > MAX_PANELS:
        title += f": the {MAX_PANELS} largest of {len(forecasts):,} places"
        ranked = sorted(forecasts, key=_median_total, reverse=True)
        forecasts = ranked[:MAX_PANELS]
    return _panels(forecasts, [_outcome(each, truth) for each in forecasts], level, interval, title)


def _panels(
    forecasts: Sequence[ForecastDraws],
    outcomes: list[xr.DataArray],
    level: float,
    interval: str,
    title: str,
) -> Figure:
    columns = min(math.ceil(math.sqrt(len(forecasts))), MAX_COLUMNS)
    rows = math.ceil(len(forecasts) / columns)
    figure = plt.figure(figsize=(3.6 * columns + 0.5, 2.3 * rows + 0.8), layout="constrained")
    for number, (forecast, outcome) in enumerate(zip(forecasts, outcomes, strict=True), 1):
        axes = figure.add_subplot(rows, columns, number)
        _fan(axes, forecast, outcome, level, interval, ticks=4)
        axes.set_title(forecast.name or "", loc="left", fontsize="medium", parse_math=False)
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=7, frameon=False)
    figure.supylabel(noun(forecasts[0].integer), fontsize="medium")
    figure.suptitle(title, parse_math=False)
    return legible(figure)


def _single(
    forecast: ForecastDraws, outcome: xr.DataArray, level: float, interval: str, title: str | None
) -> Figure:
    figure, axes = plt.subplot_mosaic(
        [["fan", "fan"], ["time", "size"]],
        figsize=(9, 6.4),
        height_ratios=(2.2, 1),
    )
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.1)
    _fan(axes["fan"], forecast, outcome, level, interval, ticks=12)
    subject = f"{forecast.name}: forecast" if forecast.name else "Forecast"
    title = title or f"{subject} for {_seasons(forecast)}"
    axes["fan"].set_title(title, loc="left", fontweight="bold", parse_math=False)
    axes["fan"].set_ylabel(noun(forecast.integer))
    peak = forecast.peak()
    _peak_region(axes["fan"], forecast, peak.joint_region(min(level, PEAK_LEVEL)))
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")

    _peak_time(axes["time"], peak.probability, peak.region(level).values, level, forecast.integer)
    _peak_size(axes["size"], peak.size.values, level, interval, forecast.integer)
    happened = outcome.sel(time=peak.probability["time"])
    if happened.notnull().any():
        top = happened.isel(time=[int(np.nanargmax(happened.values))])
        axes["time"].axvline(_positions(happened)[np.nanargmax(happened.values)], color=ORANGE)
        axes["size"].axvline(top.item(), color=ORANGE)
    return legible(figure)


def _fan(
    axes: Axes,
    forecast: ForecastDraws,
    outcome: xr.DataArray,
    level: float,
    kind: str,
    *,
    ticks: int,
) -> None:
    cells = forecast.cells
    x, ahead, observed = _positions(cells["mean"]), cells["ahead"].values, cells["observed"].values
    dots = partial(axes.plot, marker="o", linestyle="none", markersize=3.5 if ticks > 4 else 2)
    if observed.any():
        dots(x[observed], cells["mean"].values[observed], color=INK, label="observed")
    if ahead.any():
        draws = cells["draws"].values[..., ahead]
        # A lone point has no width to fill, so it gets half a step on each side.
        lone = ahead.sum() == 1
        span = x[ahead] + np.array([-0.5, 0.5]) * (x[-1] - x[-2]) if lone else x[ahead]
        levels = [level, *(inner for inner in INNER_LEVELS if inner < level)]
        for depth, each in enumerate(levels):
            lower, upper = intervals.interval(draws, each, kind)
            shade = plt.get_cmap("Blues")(0.17 + 0.16 * depth)
            axes.fill_between(
                span, lower, upper, color=shade, lw=0, label=f"{_percent(each)} interval"
            )
        median = np.broadcast_to(intervals.quantiles(draws, 0.5), span.shape)
        axes.plot(span, median, color=BLUE, lw=1.8, label="median")
        # Long tails can send the mean far above the fan, and it must not set the scale.
        mean = np.broadcast_to(cells["mean"].values[ahead], span.shape)
        line = plt.Line2D(span, mean, color=INK, lw=0.9, linestyle="--", label="mean")
        axes.add_artist(line)
    if outcome.notnull().any():
        dots(x, outcome.values, color=ORANGE, label="outcome")
    axes.margins(x=0.01)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=forecast.integer, steps=[1, 2, 5, 10]))
    if forecast.integer:
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(FuncFormatter(_count))
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    _time_axis(axes, cells["mean"], ticks)


def _peak_region(axes: Axes, forecast: ForecastDraws, region: xr.Dataset) -> None:
    """A box for each run of times, reaching halfway to the points on either side."""
    cells, lower, upper = forecast.cells["mean"], region["lower"].min(), region["upper"].max()
    x = _positions(cells).astype(float)
    padded = np.pad(x, 1, "reflect", reflect_type="odd")
    edges = (padded[:-1] + padded[1:]) / 2
    inside, boxes = region["lower"].reindex(time=cells["time"]).notnull().values, []
    for is_inside, run in groupby(range(len(x)), inside.__getitem__):
        if is_inside:
            points = list(run)
            left, right = edges[points[0]], edges[points[-1] + 1]
            boxes.append([(left, lower), (right, lower), (right, upper), (left, upper)])
    label = f"peak to come, {_percent(region.attrs['level'])} region"
    shapes = PolyCollection(boxes, facecolor=(PURPLE, 0.08), edgecolor=PURPLE, label=label)
    bottom, top = axes.get_ylim()
    axes.add_collection(shapes, autolim=False)
    wanted = bottom + 1.03 * (upper.item() - bottom)
    axes.set_ylim(top=np.clip(wanted, top, bottom + PEAK_HEADROOM * (top - bottom)))


def _peak_time(
    axes: Axes, chance: xr.DataArray, region: np.ndarray, level: float, integer: bool
) -> None:
    x = _positions(chance)
    width = 0.85 * np.diff(x).min() if len(x) > 1 else 1
    axes.bar(x, chance.values, width, color=np.where(region, BLUE, PALE_BLUE))
    _heading(axes, f"Highest {noun(integer)} to come: when ({_percent(level)} set dark)")
    axes.set_ylabel("probability")
    _time_axis(axes, chance, 5)


def _peak_size(axes: Axes, sizes: np.ndarray, level: float, kind: str, integer: bool) -> None:
    low, high = intervals.quantiles(sizes, [HISTOGRAM_TAIL, 1 - HISTOGRAM_TAIL])
    if not integer:
        edges = np.histogram_bin_edges(sizes, HISTOGRAM_BINS, (float(low), float(high)))
        axes.xaxis.set_major_locator(MaxNLocator(5))
    elif low > HISTOGRAM_BINS / 3 and high > LOG_SCALE_RATIO * low:
        edges = np.geomspace(low, high, HISTOGRAM_BINS + 1)
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        # Whole steps, or bins would hold unequal numbers of the possible counts.
        high = intervals.quantiles(sizes, max(0.99, level))
        step = max(np.ceil((high - low) / HISTOGRAM_BINS), 1)
        edges = np.floor(low) - 0.5 + step * np.arange((high - low) // step + 2)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    lower, upper = intervals.interval(sizes, level, kind)
    inside = (edges[1:] > lower) & (edges[:-1] <= upper)
    chance = np.histogram(sizes, edges)[0] / sizes.size
    colours = np.where(inside, BLUE, PALE_BLUE)
    axes.bar(edges[:-1], chance, 0.85 * np.diff(edges), align="edge", color=colours)
    ends = (_count(end) if integer else f"{end:.5g}" for end in (lower, upper))
    _heading(axes, f"Its size ({_percent(level)} interval {' to '.join(ends)})")
    if integer:
        axes.xaxis.set_major_formatter(FuncFormatter(_count))
    axes.spines[["top", "right"]].set_visible(False)


def _outcome(forecast: ForecastDraws, truth: Curves | None) -> xr.DataArray:
    """What `truth` holds for the forecast points, and NaN elsewhere."""
    cells = forecast.cells
    outcome = xr.full_like(cells["mean"], np.nan)
    if truth is None:
        return outcome
    if not isinstance(truth, Curves):
        raise TypeError("truth must be a Curves, such as the data before until() cut it")
    if truth.places and forecast.name == "total" and "total" not in truth.places:
        raise ValueError("truth for a total must be a single series: sum its places first")
    truth = truth.place(str(forecast.name)) if truth.places else truth
    for label, values, exists in zip(truth.seasons, truth.values, truth.exists, strict=True):
        here = cells["season"].values == label
        if here.any() and here.sum() != exists.sum():
            raise ValueError(f"truth has {exists.sum()} points in {label}, not {here.sum()}")
        if here.any():
            outcome.values[here] = values[exists]
    return outcome.where(cells["ahead"])


def _positions(cells: xr.DataArray) -> np.ndarray:
    """Dates if there are any; else points, with each season laid after the one before."""
    if _is_dated(cells):
        return mdates.date2num(cells["date"].values)
    points, seasons = cells["point"].values, cells["season"].values
    turns = np.cumsum(np.r_[False, seasons[1:] != seasons[:-1]])
    return (
        points + turns * (np.ptp(points) + np.median(np.abs(np.diff(points))))
        if turns[-1]
        else points
    )


def _time_axis(axes: Axes, cells: xr.DataArray, ticks: int) -> None:
    if _is_dated(cells):
        locator = mdates.AutoDateLocator(minticks=2, maxticks=ticks + 2)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, show_offset=False))
    else:
        several = cells["season"].values[0] != cells["season"].values[-1]
        axes.set_xlabel(
            "points from the start of the first season" if several else "point in season"
        )
    axes.spines[["top", "right"]].set_visible(False)


def _is_dated(cells: xr.DataArray) -> bool:
    return not np.isnat(cells["date"].values).any()


def _heading(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium")


def _median_total(forecast: ForecastDraws) -> float:
    return intervals.quantiles(forecast.future["draws"].values, 0.5).sum()


def _seasons(forecast: ForecastDraws) -> str:
    first, last = forecast.future["season"].values[[0, -1]]
    return str(first) if first == last else f"{first} to {last}"


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _count(value: float | np.ndarray, position: int | None = None) -> str:
    return f"{value:,.0f}" if float(value) < 1e9 else f"{value:.2g}"
