"""The figures of a fit."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfts.data.curves import Curves
from jaxfts.results.plots.fan import BLUE, ORANGE, PALE_BLUE
from jaxfts.results.plots.layout import finish, noun, season_ticks, titled, with_legend
from jaxfts.results.plots.parts import parts_figure
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import curves as summaries
from jaxfts.results.summaries.cells import expected_counts
from jaxfts.results.summaries.covariance import covariance
from jaxfts.results.summaries.decomposition import intercept_function, season_effects
from jaxfts.results.summaries.parts import parts
from jaxfts.results.summaries.predictive_checks import replicate_statistics

BAND_COLOUR = "0.88"
INTERVAL = "equal_tailed"
HISTOGRAM_BINS = 30
REPLICATES = 500  # enough for a histogram
MOST_COLUMNS = 3
BANDED_SEASONS = 3  # the last ones get a panel each
TRACED, TRACED_BY_FACTOR = ("r", "sigma_eps", "nu"), ("phi", "sigma_eta")
POSITIVE = ("r", "sigma_eps", "nu", "sigma_eta")
LOG_SCALE_RATIO = 15  # a trace that spans this ratio would lie flat between its spikes
MOST_CHAINS = 8  # more traces than this hide one another


def plot(posterior: Posterior, what: str, place: str | None, season: Any, level: float) -> Figure:
    if season is not None and what != "regression":
        raise ValueError(f'only the plot "regression" takes a season: leave it out of {what!r}')
    if place is None and posterior.data.places and what != "regression":
        if len(posterior.data.places) > 1:
            raise ValueError(
                f"choose a place with place=, from: {', '.join(posterior.data.places)}"
            )
        place = posterior.data.places[0]
    data = posterior.data if place is None else posterior.data.place(place)

    def here(summary: xr.Dataset) -> xr.Dataset:
        if "place" in summary.dims and data.name not in summary["place"]:
            raise ValueError(f"{data.name} has no counts to check")
        return summary.sel(place=data.name) if "place" in summary.dims else summary

    def median_covariance(lag: int) -> xr.DataArray:
        return here(covariance(posterior, lag, False, level, INTERVAL))["median"]

    figures: dict[str, Callable[[], Figure]] = {
        "data": lambda: data_figure(data),
        "basis": lambda: basis_figure(
            data,
            summaries.basis_functions(posterior, None, level, INTERVAL),
            here(summaries.coefficients(posterior, level, INTERVAL)),
        ),
        "regression": lambda: regression_figure(
            posterior.data, summaries.regression_functions(posterior, None, season, level, INTERVAL)
        ),
        "seasons": lambda: seasons_figure(
            data,
            intercept_function(posterior, None, place, level, INTERVAL),
            season_effects(posterior, None, place, level, INTERVAL),
        ),
        "expected": lambda: expected_figure(
            data, expected_counts(posterior, None, place, level, INTERVAL)["mean"]
        ),
        "covariance": lambda: covariance_figure(data, median_covariance(0), median_covariance(1)),
        "check": lambda: check_figure(
            data, here(replicate_statistics(posterior, None, _thin(posterior), None))
        ),
        "parts": lambda: parts_figure(
            data,
            parts(posterior, 0 if place is None else posterior.data._place_index(place), level),
        ),
        "trace": lambda: trace_figure(data, posterior.draws.drop_vars(posterior.problem.fixed())),
    }
    if what not in figures:
        raise ValueError(f"there is no plot {what!r}: choose from {', '.join(figures)}")
    return figures[what]()


def data_figure(data: Curves) -> Figure:
    """The counts as one long series, and as a curve for each season, in the same colours."""
    figure, (series, curves) = plt.subplots(2, figsize=(9, 6), layout="constrained")
    points, count = _points(data), len(data.seasons)
    colours = ScalarMappable(Normalize(-0.5, count - 0.5), "viridis")
    order = np.argsort(points)
    fraction = np.arange(len(points)) / len(points)
    for season, values in enumerate(data.values[:, order]):
        # The dots show a count whose neighbours are both missing.
        style = {"color": colours.to_rgba(np.array(season)), "lw": 0.9, "marker": ".", "ms": 1}
        series.plot(season + fraction, values, **style)
        curves.plot(points[order], values, **style)
    season_ticks(series.xaxis, data)
    season_ticks(figure.colorbar(colours, ax=[series, curves], aspect=40).ax.yaxis, data)
    finish(series, "As a time series", "season", noun(data.integer))
    finish(curves, "As a curve for each season", "point in season", noun(data.integer))
    return titled(figure, _name(data))


def basis_figure(data: Curves, basis: xr.Dataset, coefficients: xr.Dataset) -> Figure:
    factors = basis["factor"].values
    size = (9, 1.5 * len(factors) + 1.2)
    figure, axes = plt.subplots(
        len(factors), 2, figsize=size, sharex="col", squeeze=False, layout="constrained"
    )
    for (left, right), factor in zip(axes, factors, strict=True):
        _ribbon(left, _points(data), basis.sel(factor=factor))
        _ribbon(right, np.arange(len(data.seasons)), coefficients.sel(factor=factor))
        finish(left, "", "", f"$f_{{{factor}}}$")
        if (shape := basis.sel(factor=factor))["weak"]:
            match, chance = shape["match"].item(), shape["chance_match"].item()
            text = f"Weak: the draws' match is {match:.2f}, and {chance:.2f} by chance"
            left.set_title(text, loc="left", fontsize="small", color=ORANGE)
            for panel in (left, right):
                panel.lines[0].set(color=ORANGE, linestyle=":")
        finish(right, "", "", rf"$\beta_{{{factor}}}$")
    axes[-1, 0].set_xlabel("point in season")
    axes[-1, 1].set_xlabel("season")
    season_ticks(axes[-1, 1].xaxis, data)
    figure.align_ylabels()
    return titled(with_legend(figure), "Seasonal shapes and their coefficients", data)


def regression_figure(data: Curves, functions: xr.Dataset) -> Figure:
    names = functions["predictor"].values
    figure, panels = _panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        _ribbon(axes, _points(data), functions.sel(predictor=name))
        finish(axes, str(name), "point in season", "")
    panels[0].set_ylabel(r"effect of one unit on $\theta$")
    when = f" in season {functions['season'].item()}" if "season" in functions.coords else ""
    return titled(with_legend(figure), f"Regression functions{when}", data)


def seasons_figure(data: Curves, intercept: xr.Dataset, effects: xr.Dataset) -> Figure:
    """The intercept beside every season's mean effect, above the last few with their bands."""
    figure = plt.figure(figsize=(9, 6), layout="constrained")
    last, points = data.seasons[-BANDED_SEASONS:], _points(data)
    above, below = figure.subfigures(2, squeeze=False, height_ratios=(3, 2))[:, 0]
    left, right = above.subplots(1, 2)
    _ribbon(left, points, intercept, zero=False)
    finish(left, "Intercept function", "point in season", r"$\theta$")

    colours = ScalarMappable(Normalize(-0.5, len(data.seasons) - 0.5), "viridis")
    order = np.argsort(points)
    for season, values in enumerate(effects["mean"].values[:, order]):
        right.plot(points[order], values, color=colours.to_rgba(np.array(season)), lw=0.9)
    right.margins(x=0)
    finish(right, "Each season's mean effect", "point in season", r"effect on $\theta$")
    season_ticks(above.colorbar(colours, ax=right).ax.yaxis, data)

    panels = below.subplots(1, len(last), sharey=True, squeeze=False)[0]
    for axes, label in zip(panels, last, strict=True):
        _ribbon(axes, points, effects.sel(season=label))
        finish(axes, f"Season {label}", "point in season", "")
    panels[0].set_ylabel(r"effect on $\theta$")
    return titled(with_legend(figure), "The intercept and the seasons' own effects", data)


def expected_figure(data: Curves, expected: xr.DataArray) -> Figure:
    """The counts, blank where missing, beside the expected counts."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 5.5), sharey=True, layout="constrained")
    # The mean of a season without data can dwarf every count, and must not set the scale.
    known = data.values if np.isfinite(data.values).any() else expected.values
    norm = Normalize(np.nanmin(known), np.nanmax(known))
    if data.integer:
        norm = SymLogNorm(1, linscale=0.4, vmin=0, vmax=max(np.nanmax(known), 1))
    points, seasons = _points(data), np.arange(len(data.seasons))
    order = np.argsort(points)
    grids = {"Observed": data.values, "Expected": expected.values}
    for axes, (title, grid) in zip(panels, grids.items(), strict=True):
        mesh = axes.pcolormesh(points[order], seasons, grid[:, order], norm=norm, rasterized=True)
        finish(axes, title, "point in season", "")
    panels[0].set_ylabel("season")
    season_ticks(panels[0].yaxis, data)
    ticks = "{x:,.0f}" if data.integer else None
    figure.colorbar(mesh, ax=panels, label=noun(data.integer), aspect=40, format=ticks)
    return titled(figure, _name(data))


def covariance_figure(data: Curves, within: xr.DataArray, lagged: xr.DataArray) -> Figure:
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    points = _points(data)
    order = np.argsort(points)
    grids = {"Within a season": within.values, "With the season before": lagged.values}
    norm = CenteredNorm(halfrange=np.abs(within.values).max())
    for axes, (title, grid) in zip(panels, grids.items(), strict=True):
        ordered = points[order], points[order], grid[np.ix_(order, order)]
        mesh = axes.pcolormesh(*ordered, norm=norm, cmap="RdBu_r", rasterized=True)
        axes.set_aspect("equal")
        finish(axes, title, "point in season", "point in season")
    figure.colorbar(mesh, ax=panels, label="posterior median")
    return titled(figure, "Covariance of θ", data)


def check_figure(data: Curves, statistics: xr.Dataset) -> Figure:
    names = statistics["statistic"].values
    figure, panels = _panels(len(names))
    for axes, name in zip(panels, names, strict=True):
        one = statistics.sel(statistic=name)
        axes.hist(
            one["replicated"].values.ravel(), HISTOGRAM_BINS, color=PALE_BLUE, label="replicates"
        )
        axes.axvline(one["observed"].item(), color=ORANGE, label="data")
        axes.set_yticks([])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        finish(axes, str(name), "", "")
    return titled(with_legend(figure), "Posterior predictive check", data)


def trace_figure(data: Curves, draws: xr.Dataset) -> Figure:
    """Each chain's draws of the main parameters, in order."""
    if "place" in draws.dims:
        draws = draws.sel(place=data.name)
    traces = [
        (name, name, draws[name]) for name in TRACED if name in draws and draws[name].ndim == 2
    ]
    traces += [
        (name, f"{name}[{factor}]", draws[name].sel(factor=factor))
        for name in TRACED_BY_FACTOR
        if name in draws
        for factor in draws["factor"].values
    ]
    figure, panels = _panels(len(traces), height=1.5)
    for axes, (name, title, trace) in zip(panels, traces, strict=True):
        values = trace.values[:MOST_CHAINS]
        marker = "." if values.shape[1] == 1 else ""  # one draw makes no line
        for index, chain in enumerate(values):
            axes.plot(chain, lw=0.5, alpha=0.7, marker=marker, label=f"chain {index}")
        if name in POSITIVE and values.max() > LOG_SCALE_RATIO * values.min():
            axes.set_yscale("log")
        axes.margins(x=0)
        finish(axes, title, "draw" if axes in panels[-MOST_COLUMNS:] else "", "")
    chains = draws.sizes["chain"]
    shown = f" of the first {MOST_CHAINS} of {chains:,} chains" if chains > MOST_CHAINS else ""
    return titled(with_legend(figure, columns=MOST_CHAINS), f"Traces{shown}", data)


def _name(data: Curves) -> str:
    return data.name or f"{noun(data.integer).title()}s"


def _thin(posterior: Posterior) -> int:
    return max(posterior.count // REPLICATES, 1)


def _ribbon(axes: Axes, x: np.ndarray, summary: xr.Dataset, *, zero: bool = True) -> None:
    order, percent = np.argsort(x), f"{100 * summary.attrs['level']:g}%"
    x, y = x[order], {name: values.values[order] for name, values in summary.items()}
    band, pointwise = f"{percent} simultaneous band", f"{percent} pointwise interval"
    axes.fill_between(x, y["band_lower"], y["band_upper"], color=BAND_COLOUR, lw=0, label=band)
    axes.fill_between(x, y["lower"], y["upper"], color=PALE_BLUE, lw=0, label=pointwise)
    axes.plot(x, y["mean"], color=BLUE, label="posterior mean")
    if zero:
        axes.axhline(0, color="0.3", lw=0.7, linestyle="--")
    axes.margins(x=0)


def _panels(count: int, height: float = 2.5) -> tuple[Figure, list[Axes]]:
    columns = min(count, MOST_COLUMNS)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(max(3.2 * columns, 6.4), height * rows + 1), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _points(data: Curves) -> np.ndarray:
    """Points in a plane have no order, so they are drawn by their index."""
    return data.points if data.points.ndim == 1 else np.arange(len(data.points))
