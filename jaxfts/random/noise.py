"""One block of random bits, handed out piece by piece.

Each call of ``jax.random`` compiles its own copy of the generator, and a sweep needs noise in some
fifty places. So a function that needs noise takes a ``Noise``, and ``with_noise`` calls the
generator once. Every variate is made from 32 bits, so tails of mass below 1e-9 are cut off.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfts.random.special import cos_sin, log

Result = TypeVar("Result")
Shape = tuple[int, ...]

GENERATOR = "philox4x32"  # of JAX's generators with a 64-bit key, the fastest on a CPU


class Noise:
    """Hands out unused parts of two blocks of variates while a function is traced.

    Take noise outside ``scan`` and ``while_loop`` and pass it in: a body is traced once, and would
    see the same numbers at each turn.
    """

    def __init__(self, key: Array, dtype: DTypeLike, blocks: dict[str, Array]) -> None:
        self.dtype, self.used = jnp.dtype(dtype), {"uniform": 0, "normal": 0, "key": 0}
        self._key, self._blocks = key, blocks

    def _take(self, kind: str, shape: Shape) -> Array:
        start = self.used[kind]
        self.used[kind] += math.prod(shape)
        if not self._blocks:
            return jnp.zeros(shape, self.dtype)
        return lax.slice(self._blocks[kind], (start,), (self.used[kind],)).reshape(shape)

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform on the open interval (0, 1)."""
        return self._take("uniform", shape)

    def normal(self, shape: Shape = ()) -> Array:
        return self._take("normal", shape)

    def key(self) -> Array:
        """A key, for a loop whose length is not known beforehand."""
        self.used["key"] += 1
        # Folding in a small number would repeat a counter that the blocks have used.
        return jax.random.fold_in(self._key, 2**32 - self.used["key"])


def with_noise(key: Array, function: Callable[[Noise], Result], dtype: DTypeLike) -> Result:
    """Call ``function`` with as much noise as it takes, which a dry run counts."""
    counter = Noise(key, dtype, {})
    jax.eval_shape(lambda: function(counter))
    uniforms, pairs = counter.used["uniform"], (counter.used["normal"] + 1) // 2
    first, second = _uniform_pairs(key, pairs + (uniforms + 1) // 2, dtype)
    blocks = {
        "uniform": jnp.concatenate([first[pairs:], second[pairs:]]),
        "normal": _box_muller(first[:pairs], second[:pairs]),
    }
    # Without the barrier, XLA fuses a copy of the generator into everything that uses noise.
    return function(Noise(key, dtype, lax.optimization_barrier(blocks)))


def _uniform_pairs(key: Array, count: int, dtype: DTypeLike) -> list[Array]:
    if jax.dtypes.canonicalize_dtype(jnp.uint64) == jnp.uint64:  # twice the bits for the same work
        wide = lax.optimization_barrier(jax.random.bits(key, (count,), jnp.uint64))
        words = [wide.astype(jnp.uint32), (wide >> 32).astype(jnp.uint32)]
    else:
        words = list(lax.optimization_barrier(jax.random.bits(key, (2, count), jnp.uint32)))
    below_one = 1 - float(jnp.finfo(dtype).epsneg)
    return [jnp.minimum((word.astype(dtype) + 0.5) * 2.0**-32, below_one) for word in words]


def _box_muller(first: Array, second: Array) -> Array:
    radius = jnp.sqrt(-2 * log(first))
    cos, sin = cos_sin(math.pi * (second - 0.5))  # of half the angle
    return jnp.concatenate([radius * (cos * cos - sin * sin), radius * 2 * sin * cos])
