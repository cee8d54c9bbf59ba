"""Measuring a user's function, ``function(data, model, seconds=, seed=)``."""

import inspect
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from jaxfts.benchmarking import processes
from jaxfts.benchmarking.agreement import SCALARS
from jaxfts.benchmarking.measurement import Measurement

_GRACE_SECONDS = 600  # beyond twice its budget, since it may have to compile


def measure(
    function: Callable[..., Any] | str,
    arguments: tuple[Any, ...],
    cores: Sequence[int],
    *,
    points: int,
    seconds: float,
    seed: int,
) -> Measurement:
    """``function`` may be written as "module:function" or "file.py:function"."""
    job = partial(_prepare, function, arguments, {"seconds": seconds, "seed": seed}, points)
    (found,), peak, _ = processes.run(
        [(job, cores)], folders=_import_folders(function), limit=2 * seconds + _GRACE_SECONDS
    )
    return replace(found, peak_memory_gb=peak)


def _import_folders(function: Callable[..., Any] | str) -> list[Path]:
    """Where its process will find the function's module, and those beside it."""
    if isinstance(function, str):
        home = function.rpartition(":")[0]
        return [Path(home).resolve().parent if home.endswith(".py") else Path.cwd()]
    module = inspect.getmodule(function.func if isinstance(function, partial) else function)
    if module is None or not (file := getattr(module, "__file__", None)):
        return [Path.cwd()]
    depth = module.__name__.count(".") + hasattr(module, "__path__")
    return [Path(file).resolve().parents[depth], Path.cwd()]


def _prepare(
    function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any], points: int
) -> Callable[[], Measurement]:
    if isinstance(function, str):
        home, _, name = function.rpartition(":")
        function = getattr(import_module(Path(home).stem if home.endswith(".py") else home), name)

    def sample() -> Measurement:
        began = time.perf_counter()
        returned = function(*arguments, **keywords)
        return _measurement(returned, time.perf_counter() - began, points)

    return sample


def _measurement(returned: Any, taken: float, points: int) -> Measurement:
    wanted = f'a dict whose "log_mean" has the shape (chain, draw, {points})'
    if not isinstance(returned, Mapping) or "log_mean" not in returned:
        raise TypeError(f"it must return {wanted}, and this {type(returned).__name__} has none")
    names = [name for name in ("log_mean", *SCALARS, "diverging") if name in returned]
    draws = {name: np.asarray(returned[name], float) for name in names}
    shape = draws["log_mean"].shape
    if len(shape) < 3 or math.prod(shape[2:]) != points:
        raise ValueError(f"it must return {wanted}, not {shape}")
    for name, values in draws.items():
        if values.shape[:2] != shape[:2]:
            raise ValueError(f"{name} must have the shape {shape[:2]}, not {values.shape}")
    draws["log_mean"] = draws["log_mean"].reshape(*shape[:2], points)
    compiling = float(returned.get("compile_seconds", math.nan))
    seconds = float(returned.get("seconds", taken - np.nan_to_num(compiling)))
    return Measurement(draws, seconds, compiling)
