"""A submission's rows: each target's quantity from the paths, in each of its output types."""

import numpy as np
import pandas as pd

from jaxfts.hubs.config.tasks import MISSING, Output
from jaxfts.hubs.submission.cells import BIN, Cells
from jaxfts.hubs.submission.paths import Paths
from jaxfts.results import intervals

_USUAL_SAMPLES = 100
# Far finer than the tolerance on a sum of probabilities.
_DECIMALS = 11


def rows(
    cells: Cells, paths: Paths, populations: dict[str, float], first: int | np.ndarray
) -> pd.DataFrame:
    """The rows of one target. Its samples are numbered from `first`, which may be by cell."""
    people = np.array([populations.get(place, np.nan) for place in cells.places])
    if cells.definition.kind in ("peak_time", "rate_change"):
        is_peak = cells.definition.kind == "peak_time"
        labels = [*cells.dates.astype(str)] if is_peak else [*cells.definition.categories]
        chances = _peak_time(cells, paths) if is_peak else _rate_change(cells, paths, people)
        found = [_of_categories(each, labels, chances) for each in cells.outputs]
    else:
        draws = _quantity(cells, paths, people)
        found = [_of_numbers(each, draws) for each in cells.outputs]
    tables = []
    for output, (ids, values) in zip(cells.outputs, found, strict=True):
        values = np.round(values, 0 if output.is_integer else _DECIMALS)
        table = cells.ids.loc[cells.ids.index.repeat(len(ids))].assign(
            output_type=output.name,
            output_type_id=np.tile(np.array(ids, object), len(cells.ids)),
            value=np.clip(values, output.minimum, output.maximum).T.ravel(),
        )
        if output.samples:
            numbers = np.broadcast_to(first, len(cells.ids))[:, None] + np.arange(len(ids))
            table["output_type_id"] = numbers.ravel().astype(str).astype(object)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def sample_count(output: Output) -> int:
    if output.samples is None:
        return len(output.ids.listed) if output.name == "sample" else 0
    return min(max(_USUAL_SAMPLES, output.samples.least), output.samples.most)


def _quantity(cells: Cells, paths: Paths, people: np.ndarray) -> np.ndarray:
    """The target's value, as (path, cell)."""
    if cells.definition.kind == "peak_size":
        return np.fmax.reduce(paths.at(cells.places[:, None], cells.dates), axis=-1)
    counts = paths.at(cells.places, cells.dates)
    return counts * cells.definition.per / people if cells.definition.kind == "rate" else counts


def _peak_time(cells: Cells, paths: Paths) -> np.ndarray:
    """The chance of a peak, as (date, cell). Dates that tie for a path's peak share it."""
    chances = []
    for place in cells.places:
        counts = paths.at(np.array(place), cells.dates)
        tied = counts == np.fmax.reduce(counts, axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):  # a place with no count on any of the dates
            chances.append((tied / tied.sum(axis=1, keepdims=True)).mean(axis=0))
    return np.transpose(chances)


def _rate_change(cells: Cells, paths: Paths, people: np.ndarray) -> np.ndarray:
    """The chances, as (category, cell), from the largest fall to the largest rise."""
    change = paths.at(cells.places, cells.dates) - paths.at(cells.places, cells.baselines)
    rate, (stable, large) = np.abs(change) * cells.definition.per / people, cells.limits.T
    is_stable = (rate < stable) | (np.abs(change) < cells.definition.least_change)
    step = np.sign(change) * np.where(is_stable, 0, 1 + (rate >= large))
    chances = np.array([(step == each).mean(axis=0) for each in (-2, -1, 0, 1, 2)])
    return np.where(np.isnan(change).any(axis=0), np.nan, chances)


def _of_categories(
    output: Output, labels: list[str], chances: np.ndarray
) -> tuple[list[str], np.ndarray]:
    values = chances.cumsum(axis=0) if output.name == "cdf" else chances
    listed = np.isin(labels, output.ids.listed)
    return [label for label in labels if label in output.ids.listed], values[listed]


def _of_numbers(output: Output, draws: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The output type's IDs, and its values as (ID, cell)."""
    if output.name == "sample":
        # One ID is one path in every cell, which keeps the dependence between places.
        count = sample_count(output)
        ids = [*output.ids.listed] or [MISSING] * count  # `rows` numbers those not listed
        return ids, draws[np.linspace(0, len(draws), count, endpoint=False).astype(int)]
    if output.name == "mean":
        return [MISSING], draws.mean(axis=0, keepdims=True)
    if output.name == "median":
        return [MISSING], intervals.quantiles(draws[None], [0.5])
    ids = sorted(output.ids.listed, key=_lower_edge)
    edges = np.array([_lower_edge(each) for each in ids])
    if output.name == "quantile":
        return ids, intervals.quantiles(draws[None], edges)
    if output.name == "cdf":
        values = np.array([(draws <= edge).mean(axis=0) for edge in edges])
    else:
        # A bin runs from its edge to the next one. The first and last take all beyond them.
        below = [(draws < edge).mean(axis=0) for edge in edges[1:]]
        values = np.diff(np.reshape(below, (-1, draws.shape[1])), axis=0, prepend=0, append=1)
    return ids, np.where(np.isnan(draws).any(axis=0), np.nan, values)


def _lower_edge(label: str) -> float:
    """The least number in a bin, such as 10, "[10,20)" or "(10,20]"."""
    match = BIN.fullmatch(label)
    assert match is not None, "only numbers and intervals are planned"
    edge = float(match[2])
    return float(np.nextafter(edge, np.inf)) if match[1] == "(" else edge
