"""Recent counts that look like faults of reporting, and the `exclude` that would drop them.

A count is suspect if it breaks from the level before it by a large factor, by more than Poisson
noise allows, and by much more than the same series has done in all but a few earlier periods.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfts.data.curves import Curves
from jaxfts.data.exclusion import period_text
from jaxfts.data.validation import literal

# The counts that set the level, and the fewest earlier steps that show what is usual.
_WINDOW, _LEAST_HISTORY = 3, 8
# Added to counts before their ratio is taken, so that 1 to 4 is no fourfold rise.
_OFFSET = 3.0
_LEAST_FACTOR, _COLLAPSE_FACTOR = 2.5, 10.0
# What is still reported after a collapse goes on rising and falling with the season.
_STILL_LOW = 4.0
_POISSON_DEVIATIONS = 6.0
_USUAL_QUANTILE, _BEYOND_USUAL = 0.98, 1.5
_MOST_MESSAGES = 6


@dataclass(frozen=True)
class _Anomaly:
    """The last `counts` of a place, in `cells`, and the level before them."""

    place: str
    cells: np.ndarray
    counts: np.ndarray
    level: float


def recent_anomalies(curves: Curves, *, name_place: bool = False) -> list[str]:
    """A sentence for each place whose last count is wild, or whose reporting has collapsed.

    Args:
        name_place: Put a single series' name in the `exclude`, as for one place among several.
    """
    if not curves.integer:
        return []
    cells = np.flatnonzero(curves.exists)
    values = curves.values.reshape(-1, curves.exists.size)[:, cells]
    sizes = curves.trials if curves.trials is not None else curves.exposure
    sizes = sizes.reshape(-1, curves.exists.size)[:, cells]
    found = []
    for place, counts, size in zip(curves.places or [curves.name], values, sizes, strict=True):
        seen = np.flatnonzero(np.isfinite(counts))
        if len(seen) > _WINDOW + _LEAST_HISTORY:
            # A count that follows its exposure is no surprise.
            scaled = counts[seen] * (size[seen[-1]] / size[seen])
            if start := _break(scaled, seen, curves.exists.shape[1]):
                level = np.median(scaled[start - _WINDOW : start])
                found.append(
                    _Anomaly(place or "", cells[seen[start:]], counts[seen[start:]], level)
                )
    found.sort(key=lambda each: -abs(each.counts[-1] - each.level))
    named = name_place or curves.places is not None
    messages = [_describe(curves, each, named) for each in found[:_MOST_MESSAGES]]
    if rest := found[_MOST_MESSAGES:]:
        first = period_text(curves, int(np.median([each.cells[0] for each in found])))
        messages.append(
            f"The last counts of {', '.join(each.place for each in rest)} are suspect too. "
            f"`exclude={literal(first + '..')}` leaves out every place's from then on."
        )
    return messages


def _break(counts: np.ndarray, times: np.ndarray, points: int) -> int | None:
    """Where the suspect counts begin: at a collapse less than a season ago, or at the last."""
    windows = sliding_window_view(counts[:-1], _WINDOW)
    after = counts[_WINDOW:]
    # The step is from the nearest count of the window, so a return from a spike is none.
    nearest = np.clip(after, windows.min(axis=1), windows.max(axis=1))
    steps = np.log((after + _OFFSET) / (nearest + _OFFSET))
    deviations = 2 * np.abs(np.sqrt(after + 3 / 8) - np.sqrt(nearest + 3 / 8))
    adjacent = times[_WINDOW:] - times[:-_WINDOW] <= 2 * _WINDOW
    large = adjacent & (deviations > _POISSON_DEVIATIONS) & (np.abs(steps) > np.log(_LEAST_FACTOR))

    highest_since = np.maximum.accumulate(after[::-1])[::-1]
    first_few = sliding_window_view(np.append(after, np.zeros(_WINDOW - 1)), _WINDOW).max(axis=1)
    collapsed = (first_few * _COLLAPSE_FACTOR <= nearest) & (highest_since * _STILL_LOW <= nearest)
    collapsed &= times[-1] - times[_WINDOW:] < points
    collapsed[-1] = True
    for at in np.flatnonzero(large & collapsed):
        earlier = np.abs(steps[:at][adjacent[:at]])
        if len(earlier) >= _LEAST_HISTORY:
            usual = np.quantile(earlier, _USUAL_QUANTILE)
            if abs(steps[at]) > _BEYOND_USUAL * usual:
                return int(at) + _WINDOW
    return None


def _describe(curves: Curves, anomaly: _Anomaly, named: bool) -> str:
    first, last = (period_text(curves, cell) for cell in anomaly.cells[[0, -1]])
    span = first if first == last else f"{first}..{last}"
    option = f"`exclude={literal(f'{anomaly.place}:{span}' if named else span)}`"
    whose = f" of {anomaly.place}" if named else ""
    if first == last:
        return (
            f"The last count{whose}, {anomaly.counts[0]:,.0f} for {last}, is far from the "
            f"{anomaly.level:,.0f} or so before it. If it is wrong or incomplete, add {option}."
        )
    return (
        f"The reports{whose} may have collapsed: the {len(anomaly.counts)} counts from {first} on "
        f"are at most {anomaly.counts.max():,.0f}, after about {anomaly.level:,.0f}. If so, add "
        f"{option}."
    )
