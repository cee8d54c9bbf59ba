"""What a forecasting method is: a plain callable, ``method(data, rng)``.

``data`` holds what was known at the origin: its last season is the one to forecast, with NaN
from the origin on. The method forecasts the points ``targets(data)`` of that season, and returns
a `Prediction` or just an array of draws, ``(draw, time)`` or ``(draw, place, time)``.

The time axis always ends at the season's last point, and leaves out points that the calendar
lacks, such as week 53. It may start early: a method cannot tell a missing report just before the
origin from the future, so it forecasts both, and the caller keeps the `tail` that it scores.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxfts.data.curves import Curves


@dataclass(frozen=True, init=False)
class Prediction:
    """A forecast of the end of a season: a point, draws, a quantile function, or several of them.

    Args:
        point: The point forecast, ``([place,] time)``. Defaults to the mean of the draws, or
            without draws to the median.
        draws: Sample paths, ``(draw, [place,] time)``. Peaks and totals need these.
        quantiles: A function from an array of levels to ``(level, [place,] time)``, for a method
            that knows its quantiles exactly. Intervals then come from it, not from the draws.
    """

    point: np.ndarray
    draws: np.ndarray | None
    quantiles: Callable[[np.ndarray], np.ndarray] | None

    def __init__(
        self,
        point: ArrayLike | None = None,
        draws: ArrayLike | None = None,
        quantiles: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        paths = None if draws is None else _checked(draws, "draws", leading=("draw",))
        if point is None and paths is not None:
            point = paths.mean(axis=0)
        elif point is None and quantiles is not None:
            point = quantiles(np.array([0.5]))[0]
        elif point is None:
            raise ValueError("A Prediction needs a point forecast, draws or quantiles.")
        centre = _checked(point, "point", leading=())
        if paths is not None and paths.shape[1:] != centre.shape:
            raise ValueError(
                f"draws has shape {paths.shape} but point has shape {centre.shape}: "
                "give the draws one more axis, in front."
            )
        object.__setattr__(self, "point", centre)
        object.__setattr__(self, "draws", paths)
        object.__setattr__(self, "quantiles", quantiles)

    def quantile(self, levels: ArrayLike) -> np.ndarray | None:
        """Quantiles ``(level, [place,] time)``, or None for a point forecast alone."""
        levels = np.asarray(levels, dtype=float)
        if self.quantiles is None:
            return None if self.draws is None else np.quantile(self.draws, levels, axis=0)
        values = _checked(self.quantiles(levels), "quantiles", leading=("level",))
        if values.shape != (len(levels), *self.point.shape):
            raise ValueError(
                f"quantiles returned shape {values.shape}, not {(len(levels), *self.point.shape)}."
            )
        return values


Method = Callable[[Curves, np.random.Generator], Prediction | ArrayLike]


def targets(data: Curves) -> np.ndarray:
    """Indices of the last season's points after its last report.

    With several places they start after the last report of the place that is furthest behind.
    """
    reported = ~np.isnan(data.values[..., -1, :])
    position = np.arange(reported.shape[-1])
    start = np.where(reported, position + 1, 0).max(axis=-1).min()
    indices = position[(position >= start) & data.exists[-1]]
    if not indices.size:
        raise ValueError(
            "The last season is complete, so nothing is left to forecast: "
            "cut the data with data.until(season, observed=...)."
        )
    return indices


def predict(method: Method, data: Curves, rng: np.random.Generator) -> Prediction:
    """Call a method, and check that what it returns fits the data."""
    result = method(data, rng)
    prediction = result if isinstance(result, Prediction) else Prediction(draws=result)
    places, longest = data.values.shape[:-2], int(data.exists[-1].sum())
    if prediction.point.shape[:-1] != places or prediction.point.shape[-1] > longest:
        raise ValueError(
            f"The method's forecast has shape {prediction.point.shape} (draws aside), but these "
            f"data call for {(*places, len(targets(data)))}."
        )
    return prediction


def tail(prediction: Prediction, steps: int) -> Prediction:
    """The forecast of the season's last ``steps`` points."""
    if not 0 < steps <= (length := prediction.point.shape[-1]):
        raise ValueError(
            f"The method forecast {length} points, but {steps} are needed: "
            "forecast every point of jaxfts.studies.targets(data)."
        )
    return mapped(prediction, lambda values: values[..., -steps:])


def mapped(prediction: Prediction, change: Callable[[np.ndarray], np.ndarray]) -> Prediction:
    """Apply one change of the time axis to the point, the draws and the quantiles alike."""
    draws, quantiles = prediction.draws, prediction.quantiles
    return Prediction(
        change(prediction.point),
        None if draws is None else change(draws),
        None if quantiles is None else lambda levels: change(quantiles(levels)),
    )


def _checked(values: ArrayLike, name: str, leading: tuple[str, ...]) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.ndim - len(leading) not in (1, 2) or not array.size:
        axes = ", ".join([*leading, "[place,] time"])
        hint = " For a point forecast alone, return Prediction(point)." if name == "draws" else ""
        raise ValueError(f"{name} must have the axes ({axes}), not shape {array.shape}.{hint}")
    if not np.isfinite(array).all():
        raise ValueError(f"The forecast's {name} must be finite, but NaN or infinity is there.")
    return array
