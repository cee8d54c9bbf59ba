"""Places that are totals of other places, such as a nation beside its states."""

import re
from collections.abc import Sequence

import numpy as np

from jaxfts.data.states import STATE_NAMES, place_key

_NATION = re.compile(
    r"(us )?nation(al|wide)?|nacional|bundesweit|landelijk|(all|whole) (of )?.+|world|global"
    r"|eu ?/ ?eea|(grand )?total"
)
_UNITED_STATES = re.compile(r"u\.?s\.?(a\.?| residents)?|united states( of america)?")
_STATES = frozenset(name.casefold() for name in STATE_NAMES.values())
_CODE = re.compile(r"\d\d|((hhs )?region|hhs) ?\d+")
# Fewer cells with cases than this may match a sum by chance.
_LEAST_CELLS = 10
# A total may hold a few cases of unknown place, or lack a territory's.
_TOLERANCE, _SHARE_OF_CELLS = 0.02, 0.75
# The search for subtotals costs cells × places².
_MOST_PLACES, _MOST_CELLS = 500, 2000


def total_places(names: Sequence[str], values: np.ndarray) -> list[int]:
    """The places whose counts, (place, ...), already include those of other places."""
    values = values.reshape(len(names), -1)
    values = values[:, np.isfinite(values).any(axis=0)]
    filled = np.nan_to_num(values)
    totals = _exact_sums(filled)
    by_size = [int(place) for place in np.argsort(filled.sum(axis=1)) if place not in totals]
    totals += [place for place in by_size[1:] if _is_named(place, by_size, names, values)]
    by_size = [place for place in by_size if place not in totals]
    # There may be two, such as a nation with and without its territories.
    for count in (1, 2):
        parts = filled[by_size[:-count]]
        if len(parts) > 1 and all(_is_sum(values[top], parts) for top in by_size[-count:]):
            totals += by_size[-count:]
            break
    return sorted(totals)


def _is_named(place: int, others: list[int], names: Sequence[str], values: np.ndarray) -> bool:
    """Whether a place has a nation's name, and counts as large as any other's."""
    name, rest = place_key(names[place]), [other for other in others if other != place]
    if _UNITED_STATES.fullmatch(name):
        keys = [place_key(names[other]) for other in rest]
        if np.mean([key in _STATES or bool(_CODE.fullmatch(key)) for key in keys]) <= 0.5:
            return False
    elif not _NATION.fullmatch(name):
        return False
    return bool(np.median((values[rest] > values[place]).mean(axis=1)) < 1 - _SHARE_OF_CELLS)


def _is_sum(total: np.ndarray, parts: np.ndarray) -> bool:
    summed = parts.sum(axis=0)
    # Where one part is nearly everything, another place may match the sum by merely matching it.
    telling = (summed - parts.max(axis=0) > 2 * _TOLERANCE * summed) & np.isfinite(total)
    close = np.abs(total - summed)[telling] <= _TOLERANCE * summed[telling]
    return len(close) >= _LEAST_CELLS and bool(close.mean() >= _SHARE_OF_CELLS)


def _exact_sums(counts: np.ndarray) -> list[int]:
    """Places that equal a sum of two or more smaller ones, found by Gram-Schmidt."""
    if len(counts) > _MOST_PLACES:
        return []
    order = np.argsort(counts.sum(axis=1), kind="stable")
    counts = counts[:, np.argsort(-counts.sum(axis=0))[:_MOST_CELLS]]
    basis, parts, sums = np.zeros(counts.shape), [], []
    for place in order:
        row, known = counts[place], basis[: len(parts)]
        residual = row - known @ row @ known
        residual -= known @ residual @ known
        if (size := np.linalg.norm(residual)) > 1e-9 * np.linalg.norm(row):
            basis[len(parts)] = residual / size
            parts.append(place)
        elif np.count_nonzero(row) >= _LEAST_CELLS and len(parts) < len(row):
            members = np.linalg.solve(known @ counts[parts].T, known @ row) > 0.5
            if members.sum() > 1 and np.array_equal(counts[parts][members].sum(axis=0), row):
                sums.append(int(place))
    return sums
