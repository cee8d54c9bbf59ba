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
    """Hands out unused parts of a block of bits while a function is traced.

    Take noise outside ``scan`` and ``while_loop`` and pass it in: a body is traced once, and would
    see the same numbers at each turn.
    """

    def __init__(self, bits: Array | None, dtype: DTypeLike) -> None:
        self._bits, self.dtype, self.used = bits, jnp.dtype(dtype), 0

    def _words(self, count: int) -> Array:
        start, self.used = self.used, self.used + count
        if self._bits is None:
            return jnp.zeros(count, jnp.uint32)
        return lax.slice(self._bits, (start,), (self.used,))

    def key(self) -> Array:
        """A key, for a loop whose length is not known beforehand."""
        return jax.random.wrap_key_data(self._words(2), impl=GENERATOR)

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform on the open interval (0, 1)."""
        return _uniform(self._words(math.prod(shape)).reshape(shape), self.dtype)

    def log_uniform(self, shape: Shape = ()) -> Array:
        return log(self.uniform(shape))

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal, by the Box-Muller transform."""
        size = math.prod(shape)
        pairs = (size + 1) // 2
        return _box_muller(self.uniform((pairs,)), self.uniform((pairs,)))[:size].reshape(shape)


@jax.jit(static_argnums=1)
def _uniform(words: Array, dtype: DTypeLike) -> Array:
    below_one = 1 - float(jnp.finfo(dtype).epsneg)
    return jnp.minimum((words.astype(dtype) + 0.5) * 2.0**-32, below_one)


@jax.jit
def _box_muller(first: Array, second: Array) -> Array:
    radius = jnp.sqrt(-2 * log(first))
    cos, sin = cos_sin(math.pi * (second - 0.5))  # of half the angle
    return jnp.concatenate([radius * (cos * cos - sin * sin), radius * 2 * sin * cos])


def with_noise(key: Array, function: Callable[[Noise], Result], dtype: DTypeLike) -> Result:
    """Call ``function`` with as much noise as it takes, which a dry run counts."""
    counter = Noise(None, dtype)
    jax.eval_shape(lambda: function(counter))
    if jax.dtypes.canonicalize_dtype(jnp.uint64) == jnp.uint64:  # twice the bits for the same work
        wide = jax.random.bits(key, ((counter.used + 1) // 2,), jnp.uint64)
        bits = lax.bitcast_convert_type(lax.optimization_barrier(wide), jnp.uint32).ravel()
    else:
        bits = jax.random.bits(key, (counter.used,), jnp.uint32)
    # Without the barrier, XLA fuses a copy of the generator into everything that uses noise.
    return function(Noise(lax.optimization_barrier(bits), dtype))
