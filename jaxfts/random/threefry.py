"""Threefry-2x32 (Salmon, Moraes, Dror and Shaw), which is JAX's own generator, bit for bit.

On a CPU JAX rolls its rounds into a loop, and stores every word at each turn. Written out, they
stay in registers; ``python -m benchmarks.profile`` times both.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import UInt32

from jaxfts.compiling.platform import on_gpu
from jaxfts.compiling.tracing import threefry_kernel

GENERATOR = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def key_words(key: Array) -> UInt32[Array, " 2"]:
    """Of a key of any generator."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def threefry(key: UInt32[Array, " 2"], stream: int, size: int) -> tuple[Array, Array]:
    """The two random words of each counter (stream, 0), ..., (stream, size - 1)."""
    given = [jnp.broadcast_to(x, (size,)) for x in (key[0], key[1], jnp.uint32(stream))]
    kernel = threefry_kernel(written_out) if on_gpu() else written_out
    return kernel(*given, lax.iota(jnp.uint32, size))


@jax.jit
def written_out(low: Array, high: Array, x: Array, y: Array) -> tuple[Array, Array]:
    schedule = low, high, low ^ high ^ _PARITY
    x, y = x + low, y + high
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = (y << bits | y >> 32 - bits) ^ x
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x, y
