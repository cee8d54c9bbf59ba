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

from jaxfts.numerics.fusion import current_trace, fusing
from jaxfts.numerics.special import cos_sin, log

Result = TypeVar("Result")
Shape = tuple[int, ...]

# Of JAX's generators with a 64-bit key, this is the fastest on a CPU. JAX 0.10 cannot shard it.
CPU_GENERATOR = "philox4x32"
DEFAULT_GENERATOR = "threefry2x32"


class Noise:
    """Hands out unused parts of two blocks of variates while a function is traced.

    Take noise outside ``scan``, ``while_loop`` and ``vmap`` and pass it in. A body is traced once,
    and would see the same numbers at each turn, so taking noise there is an error.
    """

    def __init__(
        self, dtype: DTypeLike, blocks: dict[str, Array], generator: str = DEFAULT_GENERATOR
    ) -> None:
        self._generator, self._trace = generator, current_trace()
        self.dtype, self.used, self._blocks = jnp.dtype(dtype), {"uniform": 0, "normal": 0}, blocks

    def _take(self, kind: str, shape: Shape) -> Array:
        if current_trace() != self._trace:
            raise RuntimeError(
                "Noise was taken inside a scan, loop, branch or vmap, where its numbers would "
                "repeat; take it outside and pass it in."
            )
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
        halves = (self.uniform((2, 2)) * 2**16).astype(jnp.uint32)
        return jax.random.wrap_key_data(halves[0] << 16 | halves[1], impl=self._generator)


class Medians(Noise):
    """No noise at all: every variate is its median."""

    def __init__(self, dtype: DTypeLike) -> None:
        super().__init__(dtype, {})

    def uniform(self, shape: Shape = ()) -> Array:
        return jnp.full(shape, 0.5, self.dtype)


def nth_key(key: Array, index: Array) -> Array:
    """``fold_in`` without its hashing: both generators are sound for any distinct keys."""
    words = jax.random.key_data(key) + jnp.asarray(index).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def with_noise(key: Array, function: Callable[[Noise], Result], dtype: DTypeLike) -> Result:
    """Call ``function`` with as much noise as it takes, which a dry run counts."""
    used: dict[str, int] = {}

    def dry_run() -> None:
        function(counter := Noise(dtype, {}))
        used.update(counter.used)

    with fusing(False):
        jax.eval_shape(dry_run)
    pairs = (used["normal"] + 1) // 2
    count = pairs + (used["uniform"] + 1) // 2
    if jax.dtypes.canonicalize_dtype(jnp.uint64) == jnp.uint64:  # twice the bits for the same work
        wide = _stored(lambda: jax.random.bits(key, (count,), jnp.uint64))
    else:
        wide = _stored(lambda: jax.random.bits(key, (2, count), jnp.uint32))

    def blocks() -> dict[str, Array]:
        below_one = 1 - float(jnp.finfo(dtype).epsneg)
        words = wide if wide.ndim == 2 else [x.astype(jnp.uint32) for x in (wide, wide >> 32)]
        first, second = (jnp.minimum((x.astype(dtype) + 0.5) * 2.0**-32, below_one) for x in words)
        return {
            "uniform": jnp.concatenate([first[pairs:], second[pairs:]]),
            "normal": _box_muller(first[:pairs], second[:pairs]),
        }

    generator = CPU_GENERATOR if jax.random.key_impl(key) == CPU_GENERATOR else DEFAULT_GENERATOR
    return function(Noise(dtype, _stored(blocks), generator))


def _stored(compute: Callable[[], Result]) -> Result:
    """Compute once, into memory.

    XLA's CPU compiler ignores barriers when it fuses, and would copy the generator into each use
    of its output. It cannot fuse across a branch whose condition a barrier hides.
    """

    def zeros() -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.platform_dependent(
        cpu=lambda: lax.cond(lax.optimization_barrier(True), compute, zeros),
        default=lambda: lax.optimization_barrier(compute()),
    )


def _box_muller(first: Array, second: Array) -> Array:
    radius = jnp.sqrt(-2 * log(first))
    cos, sin = cos_sin(math.pi * (second - 0.5))  # of half the angle
    return jnp.concatenate([radius * (cos * cos - sin * sin), radius * 2 * sin * cos])
