"""What to tell the user of fits that have not converged."""

import json
import warnings
from collections.abc import Iterable, Mapping

from jaxfts.results.diagnostics import ConvergenceWarning

Changes = Mapping[str, int | str]


def merged(changes: Iterable[Changes]) -> dict[str, int | str]:
    """The settings of one run that should cure every fit: the most that any of them asks for."""
    found: dict[str, int | str] = {}
    for each in changes:
        found |= {name: max(value, found.get(name, value)) for name, value in each.items()}
    return found


def warn(problem: str, changes: Changes, also: str = "") -> None:
    """Warn at the line that called `forecast` or `backtest`, from a function that they call."""
    settings = " ".join(f"`{name}={json.dumps(value)}`" for name, value in changes.items())
    message = f"{problem} Run again with {settings or 'longer chains'}{also}."
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
