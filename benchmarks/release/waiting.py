"""The wait for `jaxfts forecast`: each side's whole process, with a cold cache and a warm one."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks.figures import Figure
from benchmarks.release.ratios import LEAST_RATIO
from benchmarks.release.side import environment_for

# An installed package has its bytecode, and matplotlib has listed its fonts. Neither is timed.
_PREPARE = """
import contextlib, importlib
for name in (
    "jaxfts.cli.forecast_run jaxfts.results.plots.fan arviz matplotlib.backends.backend_agg "
    "h5netcdf pooch rich.progress scipy.ndimage jax.scipy.stats dask.array distributed"
).split():
    with contextlib.suppress(ImportError):
        importlib.import_module(name)
"""
# The command line, which then prints its peak memory.
COMMAND = """
from benchmarks.workers import peak_gigabytes
from jaxfts.cli import main
status = main()
print(peak_gigabytes())
raise SystemExit(status)
"""


class Wait(NamedTuple):
    seconds: float
    gigabytes: float
    converged: bool


def waits(trees: Sequence[Path], options: Sequence[str], warm_runs: int) -> list[list[Wait]]:
    """For each tree, its cold run and then its warm ones. The trees take turns."""
    with TemporaryDirectory(prefix="jaxfts-wait-") as folder:

        def python(side: int, *arguments: str) -> str:
            environment = environment_for(trees[side]) | {
                "JAXFTS_CACHE_DIR": os.path.join(folder, f"cache-{side}"),
                "PYTHONPYCACHEPREFIX": os.path.join(folder, "bytecode"),
                "PYTHONDONTWRITEBYTECODE": "",
            }
            command = [sys.executable, "-P", "-W", "ignore", "-c", *arguments]
            return subprocess.check_output(command, cwd=folder, env=environment, text=True)

        def wait(side: int) -> Wait:
            began = time.perf_counter()
            printed = python(side, COMMAND, "forecast", *options)
            seconds = time.perf_counter() - began
            return Wait(seconds, float(printed.split()[-1]), "\nConverged" in printed)

        sides = range(len(trees))
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda side: python(side, _PREPARE), sides))
        rounds = [[wait(side) for side in sides] for _ in range(1 + warm_runs)]
    return [list(each) for each in zip(*rounds, strict=True)]


def figures(ours: Sequence[Wait], theirs: Sequence[Wait], release: str) -> list[Figure]:
    """A run that has not converged is no answer, so it meets no target."""
    speeds, memories = [], []
    for cache, runs in ("cold", slice(1)), ("warm", slice(1, None)):
        (seconds, memory, converged), (old_seconds, old_memory, _) = (
            np.mean(side[runs], axis=0).tolist() for side in (ours, theirs)
        )
        name = f"`jaxfts forecast`, {cache} cache"
        detail = f"{seconds:.1f} s against {old_seconds:.1f} s" + "; NOT converged" * (
            converged < 1
        )
        speed = old_seconds / seconds if converged == 1 else 0.0
        speeds.append(
            Figure(f"{name}: speed, over release {release}", speed, "×", detail, LEAST_RATIO)
        )
        detail, name = f"{memory:.2f} GB against {old_memory:.2f} GB", f"{name}: peak memory"
        memories.append(
            Figure(
                f"{name}, over release {release}", memory / old_memory, "×", detail, 1, at_most=True
            )
        )
    return speeds + memories
