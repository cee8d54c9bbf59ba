"""How lanes are spread over the machine, and how their draws come back."""

import math
import os
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding

from jaxfts.sampling.chunk import AXIS

_SWEEP_BYTES_PER_CELL = 1_000  # generous: a sweep's data, state, noise and temporaries
_RECORD_BYTES = 2**21  # for the draws of one lane in one call
_LEAST_SLOTS, _MOST_SLOTS = 16, 512
_CALLS_IN_FLIGHT = 2  # one is fetched while the next runs
_DEFAULT_DEVICE_BYTES = 2**32
_THREADS_PER_CORE = 2  # one waits with the next call, while the other fetches its results


def lane_bytes(cells: int) -> int:
    """The most device memory that a lane of these many cells takes."""
    return _SWEEP_BYTES_PER_CELL * cells + _CALLS_IN_FLIGHT * _RECORD_BYTES


def slots_for(record_bytes: int) -> int:
    """How many draws a call can record. It needs hundreds to outweigh a slow device's overhead."""
    return int(np.clip(_RECORD_BYTES // record_bytes, _LEAST_SLOTS, _MOST_SLOTS))


class Layout(NamedTuple):
    """Lanes run in groups of one width, which share one compiled function.

    Several devices, or a GPU, take one group at a time, sharded and vmapped. A single CPU device
    takes one lane on each core, from threads, since a library may not split it into several
    devices. Wider groups are no faster there, and one width serves any number of chains.
    """

    devices: tuple[Any, ...]
    width: int
    workers: int

    def sharding(self, *, by_lane: bool = True) -> Sharding:
        if len(self.devices) == 1:
            return make_single_device_sharding(self.devices[0])
        mesh = Mesh(np.array(self.devices), (AXIS,))
        return NamedSharding(mesh, PartitionSpec(AXIS) if by_lane else PartitionSpec())

    def put(self, tree: Any, *, by_lane: bool = True) -> Any:
        return jax.device_put(tree, self.sharding(by_lane=by_lane))

    def leading(self, records: Array, count: int) -> list[Any]:
        """The first ``count`` slots, in pieces, so that the others never leave the device.

        Each piece's length is a power of two, since each length compiles.
        """
        if len(self.devices) == 1 and self.devices[0].platform == "cpu":
            return [np.asarray(records)[:count].copy()] if count else []
        sizes = [1 << bit for bit in reversed(range(count.bit_length())) if count >> bit & 1]
        return [_piece(records, np.int32(sum(sizes[:i])), size) for i, size in enumerate(sizes)]


@partial(jax.jit, static_argnames="size")
def _piece(records: Array, first: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(records, first, size)


def choose_layout(lanes: int, cells: int) -> Layout:
    """The layout for these many lanes of these many cells each."""
    devices = default_devices()
    if len(devices) == 1 and devices[0].platform == "cpu":
        return Layout(tuple(devices), 1, _THREADS_PER_CORE * cores())
    most = max(_bytes_of(devices[0]) // lane_bytes(cells), 1)
    rounds = math.ceil(lanes / (len(devices) * most))
    return Layout(tuple(devices), math.ceil(lanes / (len(devices) * rounds)) * len(devices), 1)


def device_memory() -> int:
    """The bytes that the devices have in all, whether in use or free."""
    return sum(map(_bytes_of, default_devices()))


def default_devices() -> list[Any]:
    """Those that JAX would use in this thread, which ``devices.on_device`` settles."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def _bytes_of(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _DEFAULT_DEVICE_BYTES)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
