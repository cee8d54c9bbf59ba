"""Jobs on a Dask cluster, which may lose its workers or its scheduler at any time."""

import logging
import math
import os
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cache
from queue import Empty, SimpleQueue
from threading import Lock, Thread
from typing import Any

from distributed import KilledWorker, as_completed

from jaxfts.compiling import cache as compile_cache

_TIMEOUT_VARIABLE = "JAXFTS_WORKER_TIMEOUT"
_DEFAULT_TIMEOUT = 3600.0  # seconds; a batch queue may well take this long to start a worker
_QUIET_SECONDS = 5.0  # in which a worker that has crashed is usually back, and nothing is said
_POLL_SECONDS = 0.5
_ANSWER_SECONDS = 10.0  # after which a silent scheduler counts as one with no worker
_KEPT = "Finished results are kept in the folder given as `out=`, if any"
_RESUME = f"{_KEPT}: run the same again on a live cluster to resume."
_GONE = f"The Dask client is closed, or has lost its scheduler. {_RESUME}"
_CANCELLED = f"The jobs were cancelled on the Dask cluster, or it was restarted. {_RESUME}"
_enabling = Lock()


def attempt(
    work: Callable[[Any, Any], Any], shared: Any, jobs: Sequence[Any], client: Any
) -> Generator[tuple[Any, Any], None, list[tuple[Any, Exception]]]:
    """Yield each job with its result, and return those that Dask gave up as their workers died."""
    if not jobs:
        return []
    watch, caching = _Watch(client), compile_cache.folder is not None
    arrived: SimpleQueue[tuple[Any, Any]] = SimpleQueue()
    lost: list[tuple[Any, Exception]] = []
    held, waiting = [], {}
    try:
        # Scattered data would die with its worker; the scheduler can make a task's result again.
        held.append(client.submit(lambda: shared, pure=False))
        for job in jobs:
            waiting[client.submit(_on_worker, work, caching, *held, job, pure=False)] = job
        completed = as_completed(list(waiting), loop=client.loop)
        Thread(target=_fetch, args=(completed, arrived), daemon=True).start()
        while waiting:
            future, result = watch.next_of(arrived)
            job = waiting.pop(future)
            future.release()
            if isinstance(result, KilledWorker):
                lost.append((job, result))
            elif isinstance(result, OSError) and future.status != "error":  # not the job's own
                raise ConnectionError(_GONE) from result
            elif isinstance(result, BaseException):
                raise result
            else:
                yield job, result
    except Exception as error:
        if client.status != "running":
            raise ConnectionError(_GONE) from error
        if isinstance(error, CancelledError):
            raise ConnectionError(_CANCELLED) from error
        raise
    finally:
        if client.status == "running":
            client.cancel([*held, *waiting])
    return lost


def _fetch(completed: Any, arrived: SimpleQueue[tuple[Any, Any]]) -> None:
    """Queue the results. It runs in a thread, since it blocks if the last worker dies."""
    for future in completed:
        try:
            arrived.put((future, future.result()))
        except BaseException as error:
            arrived.put((future, error))


def _on_worker(work: Callable[[Any, Any], Any], caching: bool, shared: Any, job: Any) -> Any:
    if caching:
        with _enabling:
            _use_own_cache()
    return work(shared, job)


@cache
def _use_own_cache() -> None:
    """Turn on the worker's own compilation cache, since the client's folder may not exist here."""
    if compile_cache.folder is None:
        compile_cache.enable_compilation_cache()


class _Watch:
    """Waits for results, says when there is no worker to give them, and in the end gives up."""

    def __init__(self, client: Any) -> None:
        self._client, self._timeout = client, _timeout()

    def next_of(self, arrived: SimpleQueue[tuple[Any, Any]]) -> tuple[Any, Any]:
        last_seen, has_said = time.monotonic(), False
        while True:
            with suppress(Empty):
                return arrived.get(timeout=_POLL_SECONDS)
            if self._client.status != "running":
                raise ConnectionError(_GONE)
            if not (trouble := self._trouble()):
                last_seen, has_said = time.monotonic(), False
                continue
            waited = time.monotonic() - last_seen
            if not has_said and waited >= min(_QUIET_SECONDS, self._timeout / 2):
                has_said = True
                logging.getLogger("jaxfts").warning(
                    f"Waiting for workers: {trouble}. The run stops after {self._timeout:g} "
                    f"seconds without one; {_TIMEOUT_VARIABLE} sets that time."
                )
            if waited >= self._timeout:
                raise TimeoutError(
                    f"Stopped after {self._timeout:g} seconds with no worker: {trouble}. {_KEPT}: "
                    "start workers, and run the same again to resume. To wait longer, set "
                    f"{_TIMEOUT_VARIABLE} to more seconds."
                )

    def _trouble(self) -> str | None:
        try:
            workers = self._client.nthreads(callback_timeout=_ANSWER_SECONDS)
        except OSError:
            return "the Dask scheduler does not answer"
        return None if workers else "the Dask cluster has none"


def _timeout() -> float:
    text = os.environ.get(_TIMEOUT_VARIABLE) or _DEFAULT_TIMEOUT
    seconds = math.nan
    with suppress(ValueError):
        seconds = float(text)
    if not seconds > 0:
        raise ValueError(
            f"{_TIMEOUT_VARIABLE} must be a positive number of seconds, or inf, not {text!r}."
        )
    return seconds
