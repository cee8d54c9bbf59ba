"""How lanes are spread over the machine."""

import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfts.sampling.chunk import AXIS

# On a CPU, more lanes in a call share its fixed costs, until their arrays outgrow the cache.
_CPU_CELLS, _CPU_LANES = 16_000, 8
_DEVICE_BYTES_PER_CELL = 1_000  # generous: a sweep's noise, temporaries and recorded draws
_DEFAULT_DEVICE_BYTES = 2**32


class Layout(NamedTuple):
    """Lanes run in groups of one width, which share one compiled function.

    Several devices, or a GPU, take one group at a time, sharded and vmapped. A single CPU device
    takes a group on each core, from threads: a library may not split it into several devices.
    """

    devices: tuple[Any, ...]
    width: int
    workers: int

    def put(self, tree: Any) -> Any:
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        mesh = Mesh(np.array(self.devices), (AXIS,))
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(AXIS)))


def choose_layout(lanes: int | None, cells: int) -> Layout:
    """The layout for these many lanes of these many cells, or for an endless supply if None."""
    chosen = jax.config.jax_default_device
    devices = (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.local_devices(backend=chosen))
    on_cpu = devices[0].platform == "cpu"
    workers = _cores() if on_cpu and len(devices) == 1 else 1
    if on_cpu:
        most = min(max(_CPU_CELLS // cells, 1), _CPU_LANES)
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", _DEFAULT_DEVICE_BYTES)
        most = max(memory // (_DEVICE_BYTES_PER_CELL * cells), 1)
    if lanes is not None:
        units = workers * len(devices)
        rounds = math.ceil(lanes / (units * most))
        most = math.ceil(lanes / (units * rounds))
    return Layout(devices, most * len(devices), workers)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
