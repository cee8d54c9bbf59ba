"""The line that says whether a command's fits have converged."""

from collections.abc import Collection

import numpy as np

from jaxfts.results.diagnostics import Verdict


def summary(verdicts: Collection[Verdict], run: str = "") -> str:
    """`run` says how long the chains were."""
    rhat, ess = np.max([each.rhat for each in verdicts]), np.min([each.ess for each in verdicts])
    figures = "too few draws to judge"
    if np.isfinite(rhat + ess):
        figures = f"R-hat at most {rhat:.3f}, bulk ESS at least {ess:,.0f}"
    outcome = "Converged" if all(each.ok for each in verdicts) else "Not converged"
    limits = next((f"\n{each.limits}" for each in verdicts if each.limits), "")
    return f"{outcome}: {', '.join(filter(None, (run, figures)))}.{limits}"
