"""Curves laid end to end as one time series a place, which is how the baselines see them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.studies.method import Prediction, mapped, tail, targets


@dataclass(frozen=True)
class PlaceSeries:
    """One place, from its first report to the end of the last season.

    Attributes:
        counts: The history, up to the last report; NaN where one is missing.
        exposure: For the history and then for the steps to forecast, as are the next two.
        point: Each step's index within its season.
        phase: Each step's fraction of the way through its season.
        period: The usual number of steps in a season.
    """

    counts: np.ndarray
    exposure: np.ndarray
    point: np.ndarray
    phase: np.ndarray
    period: int

    @property
    def length(self) -> int:
        return len(self.counts)

    @property
    def horizon(self) -> int:
        return len(self.exposure) - self.length

    def rates(self) -> np.ndarray:
        return self.counts / self.exposure[: self.length]

    def consecutive(self) -> np.ndarray:
        """The steps that were reported, as was the step before: those that show the dynamics."""
        reported = ~np.isnan(self.counts)
        return np.flatnonzero(reported[1:] & reported[:-1]) + 1

    def filled(self) -> np.ndarray:
        """The history with each gap bridged by the mean seasonal shape, at its two ends' level.

        A straight line would erase the epidemic of a missing season.
        """
        reported = ~np.isnan(self.counts)
        steps, point = np.arange(self.length), self.point[: self.length]
        log_exposure = np.log(self.exposure[: self.length])
        log_rate = (np.log1p(self.counts) - log_exposure)[reported]
        shape = mean_by_point(log_rate, point[reported], point)
        level = np.interp(steps, steps[reported], log_rate - shape[reported])
        bridge = np.maximum(np.expm1(shape + level + log_exposure), 0)
        return np.where(reported, self.counts, bridge)


def mean_by_point(values: np.ndarray, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mean of the values at each wanted point; one never seen borrows from its neighbours."""
    seen, group = np.unique(points, return_inverse=True)
    return np.interp(wanted, seen, np.bincount(group, values) / np.bincount(group))


def require(found: int, needed: int, what: str) -> None:
    if found < needed:
        raise ValueError(
            f"This baseline needs at least {needed} {what}, but there are {found}: "
            "forecast from a later origin."
        )


def by_place(data: Curves, forecast: Callable[[PlaceSeries], Prediction]) -> Prediction:
    """Forecast each place on its own, from its own last report, and keep the targets."""
    steps = len(targets(data))
    if data.places is None:
        return tail(forecast(_series(data)), steps)
    each = []
    for name in data.places:
        try:
            each.append(_with_reports(_series(data.place(name)), forecast, steps))
        except ValueError as error:
            raise ValueError(f"Place {name!r}: {error}") from error
    return _stack(each)


def _series(data: Curves) -> PlaceSeries:
    if data.points.ndim > 1:
        raise ValueError("The baselines need points ordered in time, not points in a plane.")
    exists = data.exists
    counts = data.values[exists]
    reported = np.flatnonzero(~np.isnan(counts))
    require(len(reported), 1, "reported count")
    start, stop = reported[0], reported[-1] + 1
    lengths = exists.sum(axis=1, keepdims=True)
    phase = (np.cumsum(exists, axis=1) - 1) / lengths
    return PlaceSeries(
        counts[start:stop],
        data.exposure[exists][start:],
        np.nonzero(exists)[1][start:],
        phase[exists][start:],
        period=int(np.median(lengths)),
    )


def _with_reports(
    series: PlaceSeries, forecast: Callable[[PlaceSeries], Prediction], steps: int
) -> Prediction:
    """The last `steps` steps of a place that may have reported some of them already."""
    if series.horizon >= steps:
        return tail(forecast(series), steps)
    known = steps - series.horizon
    reports = np.pad(series.filled(), (max(known - series.length, 0), 0), mode="edge")[-known:]
    if not series.horizon:
        return Prediction(reports, quantiles=lambda levels: np.tile(reports, (len(levels), 1)))

    def joined(values: np.ndarray) -> np.ndarray:
        return np.concatenate([np.broadcast_to(reports, (*values.shape[:-1], known)), values], -1)

    return mapped(forecast(series), joined)


def _stack(each: list[Prediction]) -> Prediction:
    point = np.stack([one.point for one in each])
    sizes = [len(one.draws) for one in each if one.draws is not None]
    if sizes:
        # A place without draws has reported the whole season, so its path is certain.
        paths = [
            np.tile(one.point, (sizes[0], 1)) if one.draws is None else one.draws for one in each
        ]
        return Prediction(point, np.stack(paths, axis=1))
    functions = [one.quantiles for one in each if one.quantiles is not None]
    if len(functions) < len(each):
        return Prediction(point)
    return Prediction(point, quantiles=lambda levels: np.stack([f(levels) for f in functions], 1))
