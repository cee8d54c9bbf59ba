"""The two programs of a run, compiled side by side: the one that starts chains, and the chunk."""

import logging
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from threading import Event
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfts.numerics.fusion import CPU_OPTIONS
from jaxfts.sampling.chunk import sharded_advance, start_lanes
from jaxfts.sampling.groups import Group
from jaxfts.sampling.layout import Layout
from jaxfts.sampling.programs import Program

# A start is made once, so its compiling costs more than any speed could save.
_START_OPTIONS = {"xla_backend_optimization_level": 0}
# Set once XLA has a chunk to load or compile. From then on a run leaves Python's lock mostly free.
past_tracing = Event()


class Programs(NamedTuple):
    start: Any
    advance: Any


@contextmanager
def jax_settings() -> Iterator[None]:
    """For this thread and this call only: the user's own JAX settings stay as they are."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        yield


def compile_programs(kernel: str, layout: Layout, group: Group, slots: int) -> Programs:
    """For groups of this one's shapes."""
    with jax_settings(), ThreadPoolExecutor(1) as pool:
        start = Program(("start", kernel), group.origins)
        starting: Future[Any] | None = None
        if (known := start.find()) is None:
            known = start.lower(
                partial(start_lanes, kernel=kernel, platform=layout.devices[0].platform),
                out_shardings=layout.sharding(),
                compiler_options=_START_OPTIONS if layout.devices[0].platform == "cpu" else None,
            )
            starting = pool.submit(start.compile, known)
        state = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=layout.sharding()),
            known.out_info,
        )
        arguments = group.lanes, state, np.zeros(slots, np.int32), np.int32(0)
        advance = compile_advance(kernel, layout.devices, *arguments)
        return Programs(starting.result() if starting else known, advance)


def compile_advance(kernel: str, devices: tuple[Any, ...], *arguments: Any) -> Any:
    """``advance``, compiled for such arguments, which may be abstract.

    The hints for a CPU are not part of XLA's stable interface. A refusal only costs their gain, but
    XLA can also abort the process, which nothing can catch; hence the switch.
    """

    def compiled(fused: bool) -> Any:
        program = Program(("advance", kernel, fused), arguments)
        if program.is_kept:
            past_tracing.set()
        if (found := program.find()) is not None:
            return found
        function = sharded_advance(kernel, devices, arguments[0].problem_axis is None, fused)
        lowered = program.lower(function, compiler_options=CPU_OPTIONS if fused else None)
        past_tracing.set()
        return program.compile(lowered)

    if devices[0].platform == "cpu" and not os.environ.get("JAXFTS_NO_FUSION"):
        try:
            return compiled(fused=True)
        except jax.errors.JaxRuntimeError as error:
            logging.getLogger("jaxfts").warning(
                "XLA refused the CPU fusion hints, so sampling will be slower; set "
                "JAXFTS_NO_FUSION=1 to skip the attempt. It said: %s",
                str(error).partition("\n")[0],
            )
    return compiled(fused=False)
