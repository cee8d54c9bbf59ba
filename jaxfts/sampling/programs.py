"""The two programs of a run, compiled side by side: the one that starts chains, and the chunk."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfts.compiling.program import Program, signature, with_fallback
from jaxfts.compiling.switch import allows_unstable
from jaxfts.sampling.chunk import sharded_advance, start_lanes
from jaxfts.sampling.groups import Group
from jaxfts.sampling.layout import Layout

# A pair of programs holds hundreds of memory maps, and Linux allows a process some 65,000.
_MOST_KEPT = 12


class Programs(NamedTuple):
    start: Any
    advance: Any


_kept: OrderedDict[Hashable, Programs] = OrderedDict()  # those used last come last
_lock = Lock()


@contextmanager
def jax_settings() -> Iterator[None]:
    """For this thread and this call only: the user's own JAX settings stay as they are."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        yield


def compile_programs(kernel: str, layout: Layout, group: Group, slots: int) -> Programs:
    """For groups of this one's shapes."""
    key = kernel, slots, allows_unstable(), signature(group.origins)
    programs = _kept.get(key) or with_fallback(partial(_compile, kernel, layout, group, slots))
    with _lock:
        _kept[key] = programs
        _kept.move_to_end(key)
        while len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return programs


def _compile(kernel: str, layout: Layout, group: Group, slots: int) -> Programs:
    devices, by_lane = layout.devices, layout.sharding()
    with jax_settings(), ThreadPoolExecutor(1) as pool:
        function = partial(start_lanes, kernel=kernel, platform=devices[0].platform)
        start = Program(
            ("start", kernel),
            function,
            group.origins,
            devices,
            runs_once=True,
            out_shardings=by_lane,
        )
        state = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=by_lane), start.outputs
        )
        starting = pool.submit(start.compile)
        function = sharded_advance(kernel, devices, group.lanes.problem_axis is None)
        arguments = group.lanes, state, np.zeros(slots, np.int32), np.int32(0)
        advance = Program(("advance", kernel), function, arguments, devices).compile()
        return Programs(starting.result(), advance)
