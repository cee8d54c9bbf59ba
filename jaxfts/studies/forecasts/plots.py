"""Plots that compare a study's methods."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfts.studies.figures import COLOURS, finished, literal

_LINE_STYLES = ("-", "--", ":")
_LOG_RANGE = 30  # the ratio of largest to smallest from which an axis is logarithmic


def comparison(scores_by: Callable[[list[str]], pd.DataFrame], unit: str, level: float) -> Figure:
    """The paper's three comparisons, and the WIS by horizon. `scores_by` is `Study.scores`."""
    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    scores = _by_method(scores_by, [])
    styles = {
        method: {"color": f"C{i % COLOURS}", "ls": _LINE_STYLES[i // COLOURS % len(_LINE_STYLES)]}
        for i, method in enumerate(scores.index)
    }
    _boxes(axes[0, 0], _by_method(scores_by, [unit])["mae"], styles)
    axes[0, 0].set_title(f"Mean absolute error of each {unit}")
    _lines(axes[0, 1], _by_method(scores_by, ["point"])["mae"], styles)
    axes[0, 1].set(title="Mean absolute error through the season", xlabel="Point in the season")
    _widths(axes[1, 0], scores.dropna(subset="shortest_width"), styles)
    axes[1, 0].set_title(f"Shortest {100 * level:g}% intervals: median width, and coverage")
    _lines(axes[1, 1], _by_method(scores_by, ["horizon"])["log_wis"], styles)
    axes[1, 1].set(title="Weighted interval score on log(1 + count)", xlabel="Horizon")

    labels = [literal(method) for method in styles]
    figure.legend(axes[0, 1].lines, labels, loc="outside lower center", ncols=5, frameon=False)
    return finished(figure)


def _by_method(scores_by: Callable[[list[str]], pd.DataFrame], by: list[str]) -> pd.DataFrame:
    scores = scores_by(by)
    return scores.droplevel("scope") if "scope" in scores.index.names else scores


def _name_rows(panel: Axes, methods: list[str]) -> None:
    panel.set_yticks(range(len(methods)), [literal(method) for method in methods])
    panel.invert_yaxis()


def _boxes(panel: Axes, errors: pd.Series, styles: dict[str, dict]) -> None:
    for row, (method, style) in enumerate(styles.items()):
        panel.boxplot(
            errors[method].dropna(),
            positions=[row],
            widths=0.6,
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": style["color"]},
            medianprops={"color": "black"},
            flierprops={"markersize": 3},
        )
    _name_rows(panel, list(styles))
    panel.set_xscale(_scale(errors))


def _lines(panel: Axes, values: pd.Series, styles: dict[str, dict]) -> None:
    for method, style in styles.items():
        line = values[method].sort_index()
        panel.plot(line.index, line.to_numpy(), marker="." if len(line) == 1 else "", **style)
    panel.set_yscale(_scale(values))


def _widths(panel: Axes, scores: pd.DataFrame, styles: dict[str, dict]) -> None:
    colours = [styles[method]["color"] for method in scores.index]
    bars = panel.barh(np.arange(len(scores)), scores["shortest_width"], color=colours)
    panel.bar_label(bars, [f"{share:.0%}" for share in scores["shortest_coverage"]], padding=3)
    panel.margins(x=0.1)
    _name_rows(panel, list(scores.index))


def _scale(values: pd.Series) -> str:
    """Logarithmic where one method's errors would flatten the others'."""
    return "log" if 0 < _LOG_RANGE * values.min() < values.max() else "linear"
