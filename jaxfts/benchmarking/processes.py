"""Fresh processes, pinned to cores and watched, so that a sampler's time and memory are its own."""

import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import cloudpickle
import psutil

from jaxfts.benchmarking import worker

Job = Callable[[], Callable[[], Any]]

_POLL_SECONDS = 0.2  # a look at the memory takes a few milliseconds of a core
_MOST_CHARACTERS = 600  # of an error; a C++ compiler's can run to pages


class SamplerError(RuntimeError):
    """A sampler gave no draws."""


class Outcome(NamedTuple):
    """Memory is resident, and summed over the processes and all that they started."""

    results: list[Any]
    peak_gigabytes: float
    sampling_gigabytes: float  # the peak once all had compiled


def available_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def run(
    jobs: Sequence[tuple[Job, Sequence[int]]],
    *,
    variables: Mapping[str, str] | None = None,
    folders: Sequence[Path] = (),
    limit: float = math.inf,
) -> Outcome:
    """Run the jobs at once, each on its cores, with no cache of compiled code.

    They can import from ``folders``, and are stopped after ``limit`` seconds.
    """
    paths = [*folders, os.environ.get("PYTHONPATH"), Path(__file__).parents[2]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(x) for x in paths if x)}
    environment |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **(variables or {})}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with ExitStack() as stack:
        started = {}
        for job, cores in jobs:
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="jaxfts-bench-")))
            (folder / worker.JOB).write_bytes(cloudpickle.dumps(job))
            log = stack.enter_context((folder / "log").open("wb"))
            started[folder] = psutil.Popen(
                [sys.executable, "-P", "-m", worker.__name__, str(folder), *map(str, cores)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment | {"TMPDIR": str(folder)},  # so that a killed job leaves nothing
            )
            stack.callback(_stop, started[folder])
        peaks = _watch(started, limit)
        results = [pickle.loads((folder / worker.RESULT).read_bytes()) for folder in started]
    return Outcome(results, *peaks)


def _watch(started: Mapping[Path, psutil.Popen], limit: float) -> tuple[float, float]:
    began, peak, sampling = time.monotonic(), 0.0, 0.0
    while True:
        ended = {folder: each.poll() for folder, each in started.items()}
        for folder, status in ended.items():
            if status or (status == 0 and not (folder / worker.RESULT).exists()):
                raise SamplerError(_cause(folder, status))
        if None not in ended.values():
            return peak, sampling or math.nan
        if time.monotonic() - began > limit:
            raise SamplerError(f"it was stopped after {limit:,.0f} s; raise `seconds=`")
        have_compiled = all((folder / worker.READY).exists() for folder in started)
        now = sum(_resident(x) for each in started.values() for x in _family(each)) / 1e9
        peak, sampling = max(peak, now), max(sampling, now * have_compiled)
        time.sleep(_POLL_SECONDS)


def _cause(folder: Path, status: int) -> str:
    if os.environ.get("JAXFTS_TRACEBACK"):
        print((folder / "log").read_text(encoding="utf-8", errors="replace"), file=sys.stderr)
    if not (folder / worker.ERROR).exists():
        return f"its process ended with status {status}; JAXFTS_TRACEBACK=1 shows what it printed"
    said, half = (folder / worker.ERROR).read_text(encoding="utf-8"), _MOST_CHARACTERS // 2
    return said if len(said) <= _MOST_CHARACTERS else f"{said[:half]} … {said[-half:]}"


def _family(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


def _resident(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return process.memory_info().rss
    return 0


def _stop(process: psutil.Popen) -> None:
    for each in _family(process):
        with suppress(psutil.Error):
            each.kill()
    process.wait()
