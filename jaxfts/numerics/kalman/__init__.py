"""The Kalman filter and smoother, for one observation at a time.

    x_t = transition_t x_{t-1} + N(0, diag(variance_t)),    y_t = loading_t'x_t + N(0, 1 / weight_t)

Time runs along the first axis, and independent series along the last axes, where any array of the
system may have a length of one. A weight of zero is a gap. A CPU steps through time. A GPU works in
parallel in time, which gives the same numbers from more arithmetic and far fewer launches.
"""

from typing import Any

from jaxfts.compiling.platform import on_gpu
from jaxfts.numerics.kalman import parallel, scalar, sequential
from jaxfts.numerics.kalman.system import Columns, Filtered, Scalars, States, System

__all__ = ["Filtered", "System", "run_filter", "smooth"]


def run_filter(
    system: System, weight: Scalars, columns: Columns, inputs: States | None = None
) -> Filtered:
    """``inputs`` are known terms of the state's equation, in the first column."""
    return _variant(system).run_filter(system, weight, columns, inputs)


def smooth(
    system: System, filtered: Filtered, errors: Scalars, inputs: States
) -> tuple[States, Scalars]:
    """The state's mean given all of y, and each y's residual from it times its weight.

    ``errors`` are those of the column to smooth. This is Koopman's disturbance smoother.
    """
    return _variant(system).smooth(system, filtered, errors, inputs)


def _variant(system: System) -> Any:
    if not on_gpu():
        return sequential
    return scalar if system.loading.shape[1] == 1 else parallel
