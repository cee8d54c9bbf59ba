"""The figure that compares a replay's models."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from jaxfts.studies.figures import finished, literal


def comparison(scores_by: Callable[[str], pd.DataFrame], reference: str) -> Figure:
    """Relative WIS on counts and on logs, and coverage, by horizon and by season."""
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    titles = {
        "relative_wis": ("Relative WIS on counts", 1),
        "relative_log_wis": ("Relative WIS on log(1 + count)", 1),
        "coverage_95": ("Coverage of the 95% interval", 0.95),
    }
    for panels, by in zip(axes, ("horizon", "season"), strict=True):
        scores = scores_by(by)
        models, groups = scores.index.unique("model"), sorted(scores.index.unique(by))
        for panel, (score, (title, mark)) in zip(panels, titles.items(), strict=True):
            panel.axhline(mark, color="0.7", lw=1)
            for index, model in enumerate(models):
                own = scores.loc[model].reindex(groups)
                at = np.arange(len(groups)) + 0.5 * ((index + 0.5) / len(models) - 0.5)
                panel.vlines(at, own[f"{score}_lower"], own[f"{score}_upper"], color=f"C{index}")
                panel.plot(at, own[score], "o", color=f"C{index}")
            panel.set_xticks(range(len(groups)), [literal(str(each)) for each in groups])
            panel.set(title=title, xlabel=by.capitalize(), xlim=(-0.5, len(groups) - 0.5))
    figure.suptitle(literal(f"Scores over those of {reference}, with 95% intervals"))
    labels, marks = [literal(model) for model in models], axes[0, 0].lines[1:]
    figure.legend(marks, labels, loc="outside lower center", ncols=5, frameon=False)
    return finished(figure)
