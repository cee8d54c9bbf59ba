"""What a term or a family may declare, so that the sampler can move it as fast as the shipped ones.

Its method ``structure`` returns one of these. Any scale is a standard deviation, and any array that
varies by cell broadcasts to (places, seasons, points).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

__all__ = ["Autoregression", "PolyaGamma", "Regression", "WhiteNoise"]


class Autoregression(NamedTuple):
    """A state-space block: x_t = Σ_l coefficients[l] x_{t-1-l} + N(0, scale²), added to θ's mean.

    t counts the points of all the seasons, one after another. It need not be stationary.

    Attributes:
        name: of x in the posterior.
        coefficients: one for each lag, from the first. Each, like the scale, may vary by cell.
        start: the scale of the first values, as many as there are lags, which are independent.
        shared: whether all places have the same x, or each has its own.
    """

    name: str
    coefficients: Sequence[Any]
    scale: Any
    start: Any = 1.0
    shared: bool = False


class Regression(NamedTuple):
    """design @ b, added to θ's mean, where each coefficient b_j is N(0, scale_j²).

    Attributes:
        name: of b in the posterior.
        design: (places, seasons, points, columns), or what broadcasts to that. It may not depend on
            the parameters.
        scale: one number, or one for each column.
        shared: whether all places have the same b, or each has its own.
    """

    name: str
    design: Any
    scale: Any
    shared: bool = True


class WhiteNoise(NamedTuple):
    """An independent N(0, scale²) in each cell, added to θ's mean. It is no part of the curve.

    Attributes:
        name: of the noise in the posterior.
        shared: whether all places have the same noise, or each has its own.
    """

    name: str
    scale: Any
    shared: bool = False


class PolyaGamma(NamedTuple):
    """A family's likelihood is q^successes (1 - q)^failures, with logit q = θ - shift.

    Any factor without θ is left out. The two exponents must have a positive sum.
    """

    successes: Any
    failures: Any
    shift: Any = 0.0
