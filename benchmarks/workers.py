"""Fresh processes, pinned to cores: no measurement inherits another's memory or threads."""

import atexit
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from multiprocessing import get_context
from multiprocessing.synchronize import Barrier, Semaphore
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import BrokenBarrierError
from typing import Any

CAN_PIN = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))

ENVIRONMENT = {
    # Threads only slow BLAS down on matrices this small.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Processes may share a GPU.
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
Job = Callable[[], Any]

# Set in each worker.
_starting_line: Barrier | None = None
_turns: Semaphore | None = None


def alone(job: Job, cores: Sequence[int] = CORES, *, cached: bool = False) -> Any:
    return together([(job, cores)], cached=cached)[0]


def in_turn(jobs: Sequence[Job]) -> list[Any]:
    """Compile side by side, which saves minutes, then give each job all the cores in turn."""
    return together([(job, CORES) for job in jobs], at_once=1)


def together(
    jobs: Sequence[tuple[Job, Sequence[int]]], *, at_once: int | None = None, cached: bool = False
) -> list[Any]:
    """Run each job in a new process on its cores.

    A ``cached`` job may reuse what an earlier one of this run compiled. No other cache is read.
    """
    os.environ.update(ENVIRONMENT)
    context = get_context("spawn")
    line, turns = context.Barrier(len(jobs)), context.Semaphore(at_once or len(jobs))
    folder = _cache_folder().name if cached else None
    with ExitStack() as stack:
        futures = []
        for job, cores in jobs:
            pool = ProcessPoolExecutor(1, context, _prepare, (cores, folder, line, turns))
            futures.append(stack.enter_context(pool).submit(job))
            futures[-1].add_done_callback(lambda done: line.abort() if done.exception() else None)
    errors = [error for future in futures if (error := future.exception())]
    if errors:
        # The jobs that were waiting for the one that failed report only a broken barrier.
        raise min(errors, key=lambda error: isinstance(error, BrokenBarrierError))
    return [future.result() for future in futures]


@cache
def _cache_folder() -> TemporaryDirectory[str]:
    folder = TemporaryDirectory(prefix="jaxfts-benchmark-")
    atexit.register(folder.cleanup)
    return folder


def _prepare(cores: Sequence[int], folder: str | None, line: Barrier, turns: Semaphore) -> None:
    global _starting_line, _turns
    _starting_line, _turns = line, turns
    if CAN_PIN:
        os.sched_setaffinity(0, cores)
    import jax

    jax.config.update("jax_compilation_cache_dir", folder)


@contextmanager
def on_the_clock() -> Iterator[None]:
    """Wait until every job has compiled, and then for this one's turn."""
    assert _starting_line is not None, "only a worker can be timed"
    assert _turns is not None
    _starting_line.wait()
    with _turns:
        yield


def peak_gigabytes() -> float:
    """This process's peak resident memory."""
    if sys.platform == "linux":
        # Linux's getrusage would count the parent's peak too.
        status = dict(
            line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines()
        )
        return int(status["VmHWM"].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
