"""Leave chosen periods out of `Curves`, as the option `exclude` asks."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.data.states import place_key
from jaxfts.data.validation import logger

_FORMS = (
    '`exclude=` takes a date or a span, perhaps after a place, as in "2024-05-01..2024-11-02" or '
    '"Ohio:2024-11-16". A month, a season or SEASON@POINT may stand for a date'
)


def without(curves: Curves, exclude: Any) -> Curves:
    """The curves with the counts of some periods missing.

    Args:
        exclude: Spans, each a text "[PLACE:]FIRST[..LAST]" or a tuple (first, last[, place]).
            Both ends are included, and one that is empty or None is open.
    """
    spans = _as_list(exclude)
    if not spans:
        return curves
    values = curves.values.reshape(-1, curves.exists.size).copy()
    excluded = np.zeros(values.shape, bool)
    order = np.arange(curves.exists.size)
    for span in spans:
        first, last, place = _parse(span)
        start, stop = _bounds(curves, first), _bounds(curves, last)
        if start[0] > stop[1]:
            raise ValueError(f"`exclude=` has a span that ends before it starts: {span!r}.")
        cells = _places(curves, place)[:, None] & (order >= start[0]) & (order < stop[1])
        if np.isnan(curves.values.reshape(values.shape)[cells]).all():
            logger.warning("No count is dated within %r, so `exclude=` left none out for it.", span)
        excluded |= cells
    values[excluded] = np.nan
    if np.isnan(values).all():
        raise ValueError("`exclude=` leaves no counts. Give it a shorter span.")
    left_out = np.isnan(values).sum() - np.isnan(curves.values).sum()
    logger.info("Excluded %s of the counts.", f"{left_out:,}")
    shape, releases = curves.values.shape, curves.releases
    if releases is not None:
        releases = np.where(excluded.reshape(shape), np.nan, releases)
    return curves.replace(values=values.reshape(shape), releases=releases)


def period_text(curves: Curves, cell: int) -> str:
    """How `exclude` names a cell, counted through seasons by points."""
    season, point = divmod(cell, curves.exists.shape[1])
    if curves.dates is None:
        return f"{curves.seasons[season]}@{point + 1}"
    return str(curves.dates[season, point])


def _as_list(exclude: Any) -> list[Any]:
    if exclude is None:
        return []
    is_one_span = isinstance(exclude, tuple) and len(exclude) == 2 and not _has_spans(exclude)
    several = isinstance(exclude, Sequence | np.ndarray) and not isinstance(exclude, str)
    return list(exclude) if several and not is_one_span else [exclude]


def _has_spans(items: tuple) -> bool:
    return any(isinstance(each, tuple | list) or ".." in str(each) for each in items)


def _parse(span: Any) -> tuple[str, str, str]:
    if isinstance(span, str):
        place, _, periods = span.rpartition(":")
        first, dots, last = periods.partition("..")
        span = (first, last if dots else first, place)
    elif not isinstance(span, tuple | list):
        span = (span, span)
    texts = [_text(each) for each in span]
    if len(texts) not in (2, 3) or not any(texts):
        raise ValueError(f"{_FORMS}; got {span!r}.")
    return texts[0], texts[1], "".join(texts[2:])


def _text(given: Any) -> str:
    if isinstance(given, datetime.date | np.datetime64):
        return str(given)[:10]
    return "" if given is None else str(given).strip()


def _bounds(curves: Curves, text: str) -> tuple[int, int]:
    """The first cell that a date, month or season covers, and the one after its last."""
    points = curves.exists.shape[1]
    if not text:
        return 0, curves.exists.size
    labels = [str(label) for label in curves.seasons]
    label, _, point = text.partition("@")
    if label in labels and (not point or (point.isdecimal() and 1 <= int(point) <= points)):
        start = labels.index(label) * points
        return (start + int(point) - 1, start + int(point)) if point else (start, start + points)
    if curves.dates is None:
        raise ValueError(
            f"These counts have no dates, and no period {text!r}. Give `exclude=` a season, or "
            f'a point as in "{labels[-1]}@1".'
        )
    try:
        if not re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            raise ValueError(text)
        date = np.datetime64(text)
    except ValueError:
        raise ValueError(f"{_FORMS}; got {text!r}.") from None
    cells = np.append(np.flatnonzero(curves.exists), curves.exists.size)
    edges = np.array([date, date + np.array(1, date.dtype.str.replace("M8", "m8"))], "M8[D]")
    start, stop = cells[np.searchsorted(curves.dates[curves.exists], edges)]
    return int(start), int(stop)


def _places(curves: Curves, place: str) -> np.ndarray:
    names = curves.places or (curves.name or "",)
    if not place:
        return np.ones(len(names), bool)
    chosen = np.array([place_key(name) == place_key(place) for name in names])
    if not chosen.any():
        raise ValueError(f"`exclude=` names no place read: {place!r}. They are {', '.join(names)}.")
    return chosen
