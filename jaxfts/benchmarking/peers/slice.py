"""Neal's (2003) slice sampler, on Python floats: for one number they beat NumPy's."""

import math
from collections.abc import Callable

from numpy.random import Generator

LogDensity = Callable[[float], float]


def slice_draw(
    rng: Generator, log_density: LogDensity, current: float, width: float, low: float, high: float
) -> float:
    """Step out, then shrink, within the open interval (low, high)."""
    level = log_density(current) - rng.standard_exponential()
    if not math.isfinite(level):
        raise FloatingPointError(f"The log density at {current} is {level}.")
    left = current - width * rng.random()
    right = left + width
    while left > low and log_density(left) > level:
        left -= width
    while right < high and log_density(right) > level:
        right += width
    left, right = max(left, low), min(right, high)
    while True:
        candidate = left + (right - left) * rng.random()
        if log_density(candidate) >= level:
            return candidate
        left, right = (candidate, right) if candidate < current else (left, candidate)


def slice_positive(
    rng: Generator,
    log_density: LogDensity,
    current: float,
    width: float,
    low: float = 0.0,
    high: float = math.inf,
) -> float:
    """The same for a positive number, moving on its logarithm; ``width`` is on that scale."""

    def of_log(log: float) -> float:
        return log_density(math.exp(log)) + log

    log_low = math.log(low) if low else -math.inf
    return math.exp(slice_draw(rng, of_log, math.log(current), width, log_low, math.log(high)))
