"""The plot of a comparison: speed, compile time and memory, with a row for each sampler."""

import math

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from jaxfts.benchmarking.table import CONVERGED, DISAGREES, UNTOLD
from jaxfts.results.plots.fonts import legible

_PANELS = {
    "effective_draws_per_second": "Effective forecast draws a second",
    "compile_seconds": "Compile time (s)",
    "peak_memory_gb": "Peak memory (GB)",
}
_OURS, _OTHER, _WRONG = "#0072B2", "#666666", "#D55E00"
_KEY = "Speed includes warm-up; memory includes compiling. Hollow: unconverged or divergent."
_LONGEST_NAME = 30


def number(value: float) -> str:
    """Three significant digits or a whole number, never with an exponent."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    decimals = max(0, 2 - math.floor(math.log10(abs(value))))
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def plot_comparison(table: pd.DataFrame, caption: str) -> Figure:
    """The first row is ours. A speed that comes with a warning is hollow."""
    figure = Figure(figsize=(10, 1.4 + 0.5 * len(table)), layout="constrained")
    panels = figure.subplots(1, len(_PANELS), sharey=True, width_ratios=[2, 1, 1])
    for panel, (column, title) in zip(panels, _PANELS.items(), strict=True):
        for height, row in enumerate(table.itertuples()):
            if pd.isna(value := getattr(row, column)):
                continue
            colour = _WRONG if row.agreement == DISAGREES else _OTHER if height else _OURS
            if panel is panels[0]:
                face = colour if row.status == CONVERGED else "white"
                panel.plot(value, height, "o", color=colour, markerfacecolor=face, markersize=9)
            else:
                panel.barh(height, value, 0.5, color=colour)
            panel.annotate(
                number(value), (value, height), (8, 0), textcoords="offset points", va="center"
            )
        panel.set_title(title, fontsize="medium")
        panel.set_xmargin(0.3)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params("y", length=0)
    speeds = table["effective_draws_per_second"]
    panels[0].set(xscale="log", xlim=(speeds.min() / 4, speeds.max() * 5))
    panels[0].xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    panels[0].xaxis.set_minor_formatter(NullFormatter())
    panels[0].grid(axis="x", color="0.92")
    labels = [_label(row.sampler, row.status, row.agreement) for row in table.itertuples()]
    panels[0].set_yticks(range(len(table)), labels, parse_math=False)
    panels[0].set_ylim(len(table) - 0.5, -0.5)
    note = f"{_KEY}\n{caption}"
    figure.supxlabel(note, fontsize="small", color="0.3", parse_math=False)
    return legible(figure)


def _label(name: str, status: str, agreement: str) -> str:
    short = name if len(name) <= _LONGEST_NAME else f"…{name[-_LONGEST_NAME:]}"
    return f"{short}\n({', '.join(x for x in (status, agreement) if x not in ('', UNTOLD))})"
