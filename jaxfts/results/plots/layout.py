"""Titles, ticks and legends, alike in every figure of a fit."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxfts.data.curves import Curves
from jaxfts.results.plots.fonts import legible


def noun(integer: bool) -> str:
    return "count" if integer else "value"


def season_ticks(axis: Axis, data: Curves) -> None:
    """Label positions 0, 1, ... with the seasons, which may be any text."""
    labels = {index: str(label).replace("$", r"\$") for index, label in enumerate(data.seasons)}
    axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda position, _: labels.get(position, "")))


def finish(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)


def with_legend(figure: Figure, columns: int = 3) -> Figure:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        *entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
    )
    return figure


def titled(figure: Figure, title: str, data: Curves | None = None) -> Figure:
    name = f"{data.name}: " if data is not None and data.name else ""
    figure.suptitle(name + title, fontweight="bold", parse_math=False)
    return legible(figure)
