"""One place's counts, above the parts of the curve that explains them."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from jaxfts.data.curves import Curves
from jaxfts.results.plots.fan import BLUE, ORANGE, PALE_BLUE
from jaxfts.results.plots.layout import finish, noun, season_ticks, titled, with_legend

PANELS = {
    "seasonal": "Season",
    "trend": "Trend",
    "covariates": "Covariates",
    "added": "Added terms",
}
FLAT = 1e-4  # in a model with no season, that part is a constant but for rounding
MOST_SEASONS = 6  # the last ones; with more, single counts cannot be seen
REVISED_COLOUR = "#009E73"


def parts_figure(data: Curves, parts: xr.Dataset) -> Figure:
    first = max(len(data.seasons) - MOST_SEASONS, 0)
    data, parts = data.since(data.seasons[first]), parts.isel(season=slice(first, None))
    shown = np.isfinite(parts["outlier"].values)
    time = np.arange(shown.size).reshape(shown.shape) / shown.shape[1]
    shown &= time >= time[np.isfinite(data.values)].min(initial=time[-1, 0])
    cells = {str(name): each.values[..., shown] for name, each in parts.items()}
    time, counts = time[shown], data.values[shown]

    names = [name for name in PANELS if name in cells]
    is_flat = np.ptp(cells["seasonal"][0]) < FLAT
    titles = PANELS | ({"seasonal": "Level"} if is_flat else {})
    figure, (top, *panels) = plt.subplots(
        1 + len(names),
        figsize=(9, 3.6 + 1.5 * len(names)),
        height_ratios=[2, *[1] * len(names)],
        sharex=True,
        layout="constrained",
    )
    _counts(top, time, counts, cells, f"{100 * parts.attrs['level']:g}%", data.integer)
    for axes, name in zip(panels, names, strict=True):
        _band(axes, time, cells[name])
        axes.axhline(0, color="0.3", lw=0.7, linestyle="--")
        finish(axes, titles[name], "start of season" if axes is panels[-1] else "", "share of θ")
    season_ticks(top.xaxis, data)
    return titled(with_legend(figure, columns=5), "The parts of the curve", data)


def _band(axes: Axes, time: np.ndarray, summary: np.ndarray, percent: str = "") -> None:
    median, lower, upper = summary
    axes.fill_between(time, lower, upper, color=PALE_BLUE, lw=0, label=f"{percent} interval")
    axes.plot(time, median, color=BLUE, lw=1.2, label="median")
    axes.margins(x=0.005)


def _counts(
    axes: Axes,
    time: np.ndarray,
    counts: np.ndarray,
    cells: dict[str, np.ndarray],
    percent: str,
    integer: bool,
) -> None:
    _band(axes, time, cells["expected"], percent)
    axes.plot(time, counts, "k.", ms=3, label=noun(integer))
    if (odd := (cells["outlier"] > 0.5) & np.isfinite(counts)).any():
        axes.plot(time[odd], counts[odd], "o", color=ORANGE, mfc="none", label="probable outlier")
    if "revised" in cells:
        median, lower, upper = cells["revised"]
        spans = median - lower, upper - median
        label = f"{noun(integer)}, once revised"
        axes.errorbar(time, median, spans, fmt="_", color=REVISED_COLOUR, ms=7, lw=1, label=label)
    # Far from any count the interval can span decades, and must not set the scale.
    known = np.concatenate([counts, cells["expected"][0]])
    low, high = np.nanmin(known), np.nanmax(known)
    if integer:
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set_ylim(low / 2 - 0.15, 3 * high + 1)
    else:
        axes.set_ylim(low - (high - low) / 5, high + (high - low) / 5)
    finish(axes, f"{noun(integer).title()}s, and what was expected of them", "", noun(integer))
