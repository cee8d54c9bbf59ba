"""Measuring ``jaxfts.fit``."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxfts.assembly import Model
from jaxfts.benchmarking import processes
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.benchmarking.peers.problem import REPORTED
from jaxfts.benchmarking.shipped import ONE_THREAD
from jaxfts.data.curves import Curves
from jaxfts.fitting import fit
from jaxfts.results.arviz_compat import arviz
from jaxfts.results.diagnostics import ConvergenceWarning
from jaxfts.results.fit import Fit

NAME = "jaxfts"
_SHORTEST = {"warmup": 4, "draws": 4, "thin": 1, "ess": None}


def measure(data: Curves, model: Model, cores: Sequence[int], **settings: Any) -> Measurement:
    """The time is the whole call's, diagnostics included."""
    job = partial(_prepare, data, model, settings)
    (found,), peak, sampling = processes.run([(job, cores)], variables=ONE_THREAD)
    return replace(found, peak_memory_gb=peak, sampling_memory_gb=sampling)


def draws_of(result: Fit) -> dict[str, np.ndarray]:
    """The forecast's log mean, (chain, draw, point), and those parameters that a peer reports."""
    log_mean = result.forecast().log_mean.values
    parameters = {x: result.posterior[x].values for x in REPORTED if x in result.posterior}
    return parameters | {"log_mean": log_mean.reshape(*log_mean.shape[:2], -1)}


def _prepare(data: Curves, model: Model, settings: dict[str, Any]) -> Callable[[], Measurement]:
    warnings.simplefilter("ignore", ConvergenceWarning)  # the table says it

    def timed(**changes: Any) -> tuple[Fit, float]:
        began = time.perf_counter()
        result = fit(data, model, progress=False, **settings | changes)
        return result, time.perf_counter() - began

    arviz()  # a fit this short imports it, which is no part of compiling
    cold, warm = (timed(**_SHORTEST)[1] for _ in range(2))

    def sample() -> Measurement:
        result, seconds = timed()
        return Measurement(draws_of(result), seconds, cold - warm)

    return sample
