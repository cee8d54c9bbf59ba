"""XLA's GPU compiler, told what an A100 is like. It can compile for such a device, and no more."""

import sys
from pathlib import Path
from typing import Any

from jax.experimental import topologies

# `make gpu-compiler` puts it here, where it changes nothing for the other measurements.
FOLDER = Path(sys.prefix) / "gpu-compiler"
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "cuda_compute_capability": "{ major: 8 }",
}


def environment() -> dict[str, str] | None:
    """What a process needs, before it imports JAX, to compile for a GPU. None if it could not."""
    nvcc = FOLDER / "nvidia" / "cuda_nvcc"
    if not nvcc.exists():
        return None
    # Autotuning times kernels, which takes a device.
    flags = f"--xla_gpu_cuda_data_dir={nvcc} --xla_gpu_autotune_level=0"
    return {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": flags}


def devices(count: int) -> tuple[Any, ...]:
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {fields} }}'
    machine = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology=f"1x1x{count}"
    )
    return tuple(machine.devices)
