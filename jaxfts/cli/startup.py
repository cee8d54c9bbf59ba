"""Shortening the wait around a fit, most of which is Python's imports."""

import atexit
import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from threading import Thread

_OBJECTS_PER_COLLECTION = 200_000  # Python's 700 would search the imports' objects over and over
_AFTER_SAMPLING = (
    "jaxfts.results.plots.fan",
    "matplotlib.pyplot",
    "matplotlib.backends.backend_agg",
    "h5netcdf",
)


def tune_process(arguments: Sequence[str]) -> None:
    """For a process that runs one command and ends."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # so that they are not searched on the way out either
    if "xarray" not in sys.modules and not any(x.startswith("--scheduler") for x in arguments):
        # Wherever Dask is installed, xarray imports its arrays and its scheduler.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


@contextmanager
def importing_meanwhile() -> Iterator[None]:
    """Import what plots and saves a fit, while XLA works without Python's lock."""
    from jaxfts.sampling.compiling import past_tracing

    def import_all() -> None:
        past_tracing.wait()
        with suppress(Exception):  # it recurs where the module is needed, and is reported there
            for name in _AFTER_SAMPLING if is_wanted else ():
                import_module(name)

    is_wanted = True
    past_tracing.clear()
    (thread := Thread(target=import_all)).start()
    try:
        yield
    finally:
        is_wanted = False
        past_tracing.set()
        thread.join()
