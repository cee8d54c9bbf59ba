"""Fresh processes, pinned to cores: no measurement inherits another's compiled code or memory."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from multiprocessing.synchronize import Barrier
from pathlib import Path
from threading import BrokenBarrierError
from typing import Any

CAN_PIN = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))

ENVIRONMENT = {
    # Threads only slow BLAS down on matrices this small.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    # Processes may share a GPU.
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
}
_starting_line: Barrier | None = None


def alone(job: Callable[[], Any], cores: Sequence[int] = CORES) -> Any:
    return together([(job, cores)])[0]


def together(jobs: Sequence[tuple[Callable[[], Any], Sequence[int]]]) -> list[Any]:
    """Run each job at once in a new process on its cores, with one CPU device for each core."""
    os.environ.update(ENVIRONMENT)
    context = get_context("spawn")
    line = context.Barrier(len(jobs))
    with ExitStack() as stack:
        futures = []
        for job, cores in jobs:
            pool = stack.enter_context(ProcessPoolExecutor(1, context, _prepare, (cores, line)))
            futures.append(pool.submit(job))
            # A job that fails must not leave the others waiting for it.
            futures[-1].add_done_callback(lambda done: done.exception() and line.abort())
    errors = [error for future in futures if (error := future.exception())]
    if errors:
        raise min(errors, key=lambda error: isinstance(error, BrokenBarrierError))
    return [future.result() for future in futures]


def _prepare(cores: Sequence[int], line: Barrier) -> None:
    global _starting_line
    _starting_line = line
    if CAN_PIN:
        os.sched_setaffinity(0, cores)
    import jax

    jax.config.update("jax_num_cpu_devices", len(cores))


def wait_for_the_others() -> None:
    """Called by a job once it has compiled, so that jobs run together are timed together."""
    if _starting_line is not None:
        _starting_line.wait()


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
