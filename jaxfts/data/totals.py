"""Places that are totals of other places, such as a nation beside its states."""

import re
from collections.abc import Sequence

import numpy as np

from jaxfts.data.states import STATE_NAMES, place_key

_NATION = re.compile(
    r"(us )?nation(al|wide)?|nacional|bundesweit|landelijk|(all of|whole) .+|world|global"
    r"|all (regions|states|provinces|count(r)?ies|districts|areas|locations|sites|jurisdictions)"
    r"|eu([ /_]*eea)?\d*|(grand )?total"
)
_UNITED_STATES = re.compile(r"u\.?s\.?(a\.?| residents)?|united states( of america)?")
_STATES = frozenset(name.casefold() for name in STATE_NAMES.values())
_CODE = re.compile(r"\d\d|((hhs )?region|hhs) ?\d+")
# Fewer cells with cases than this may match a sum by chance.
_LEAST_CELLS = 10
_SHARE_OF_CELLS = 0.75
# A total may hold some cases of unknown place, or lack a territory's: it then errs on one side.
_MOST_EXCESS, _MOST_SHORTFALL, _ONE_SIDED = 0.1, 0.05, 0.95
# The search for subtotals costs cells × places².
_MOST_PLACES, _MOST_CELLS = 500, 2000


def total_places(names: Sequence[str], values: np.ndarray) -> list[int]:
    """The places whose counts, (place, ...), already include those of other places."""
    values = values.reshape(len(names), -1)
    values = values[:, np.isfinite(values).any(axis=0)]
    filled = np.nan_to_num(values)
    totals = _exact_sums(filled, [place_key(name) in _STATES for name in names])
    # A place is measured against the largest where it has counts, since it may cover fewer years.
    sizes = filled.sum(axis=1) / np.maximum(np.isfinite(values) @ filled.max(axis=0, initial=0), 1)
    order = np.lexsort((filled.sum(axis=1), sizes))
    by_size = [int(place) for place in order if place not in totals]
    totals += [place for place in by_size[1:] if _is_named(place, by_size, names, values)]
    by_size = [place for place in by_size if place not in totals]
    # There may be two, such as a nation with and without its territories.
    for count in (1, 2):
        parts = filled[by_size[:-count]]
        # Where a part is missing, the total may either lack it or hold it.
        complete = np.isfinite(values[by_size[:-count]]).all(axis=0)
        if len(parts) > 1 and all(
            _is_sum(top, parts) or _is_sum(top[complete], parts[:, complete])
            for top in values[by_size[-count:]]
        ):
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
    telling = (summed - parts.max(axis=0) > _MOST_EXCESS * summed) & np.isfinite(total)
    if telling.sum() < _LEAST_CELLS:
        return False
    excess = total[telling] / summed[telling] - 1
    over, under = (
        (excess >= 0) & (excess <= _MOST_EXCESS),
        (excess >= -_MOST_SHORTFALL) & (excess <= 0),
    )
    one_sided = len(excess) >= 2 * _LEAST_CELLS and max(over.mean(), under.mean()) >= _ONE_SIDED
    # A place of its own with the same mean would differ by Poisson noise at least.
    noiseless = np.abs(excess) <= 0.5 / np.sqrt(summed[telling])
    return bool(one_sided or noiseless.mean() >= _SHARE_OF_CELLS)


def _exact_sums(counts: np.ndarray, is_state: list[bool]) -> list[int]:
    """Places that equal a sum of smaller ones, found by Gram-Schmidt."""
    if len(counts) > _MOST_PLACES:
        return []
    order = np.lexsort((np.logical_not(is_state), counts.sum(axis=1)))
    counts = counts[:, np.argsort(-counts.sum(axis=0))[:_MOST_CELLS]]
    basis, sizes = np.zeros(counts.shape), {}
    parts: list[int] = []
    for place in order:
        row, known = counts[place], basis[: len(parts)]
        residual = row - known @ row @ known
        residual -= known @ residual @ known
        if (size := np.linalg.norm(residual)) > 1e-9 * np.linalg.norm(row):
            basis[len(parts)] = residual / size
            parts.append(place)
        elif np.count_nonzero(row) >= _LEAST_CELLS and len(parts) < len(row):
            members = np.linalg.solve(known @ counts[parts].T, known @ row) > 0.5
            if np.array_equal(counts[parts][members].sum(axis=0), row):
                sizes[int(place)] = members.sum()
    # A copy of one place is a region of one only in a table that has regions.
    return list(sizes) if max(sizes.values(), default=0) > 1 else []
