"""Random variates, handed out piece by piece.

A sweep needs noise in some fifty places, so a function that needs it takes a ``Noise``. On a CPU
each call of a generator is slow to compile, so ``with_noise`` draws one block for all of them. On a
GPU memory is the dearer, so each piece is drawn in the kernel that uses it. A uniform variate has
32 bits, so tails of mass below 1e-9 are cut off.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxfts.compiling.fusion import fused, stored
from jaxfts.compiling.platform import for_platform, on_gpu
from jaxfts.compiling.tracing import current_trace, rehearsed
from jaxfts.numerics.special import cos_sin, log
from jaxfts.random.threefry import GENERATOR, key_words, threefry

Result = TypeVar("Result")
Shape = tuple[int, ...]

_ENDLESS = 2**40  # the length of a block until it is known how much of it is taken
_POOL = 128  # on a GPU, pieces no larger than this share a kernel, so many variates at a time


class Noise:
    """Hands out unused parts of two blocks of variates while a function is traced.

    Take noise outside ``scan``, ``while_loop`` and ``vmap`` and pass it in. A body is traced once,
    and would see the same numbers at each turn, so taking noise there is an error.
    """

    def __init__(self, dtype: DTypeLike, blocks: dict[str, Array]) -> None:
        self._trace = current_trace()
        self.dtype, self.used, self._blocks = jnp.dtype(dtype), {"uniform": 0, "normal": 0}, blocks

    def _take(self, kind: str, shape: Shape) -> Array:
        if current_trace() != self._trace:
            raise RuntimeError(
                "Noise was taken inside a scan, loop, branch or vmap, where its numbers would "
                "repeat; take it outside and pass it in."
            )
        start = self.used[kind]
        self.used[kind] += math.prod(shape)
        return self._variates(kind, start, self.used[kind]).reshape(shape)

    def _variates(self, kind: str, start: int, end: int) -> Array:
        if not self._blocks:
            return jnp.zeros(end - start, self.dtype)
        return lax.slice(self._blocks[kind], (start,), (end,))

    def uniform(self, shape: Shape = ()) -> Array:
        """Uniform on the open interval (0, 1)."""
        return self._take("uniform", shape)

    def normal(self, shape: Shape = ()) -> Array:
        return self._take("normal", shape)

    def key(self) -> Array:
        """A key, for a loop whose length is not known beforehand."""
        halves = (self.uniform((2, 2)) * 2**16).astype(jnp.uint32)
        return jax.random.wrap_key_data(halves[0] << 16 | halves[1], impl=GENERATOR)


class Medians(Noise):
    """No noise at all: every variate is its median."""

    def __init__(self, dtype: DTypeLike) -> None:
        super().__init__(dtype, {})

    def uniform(self, shape: Shape = ()) -> Array:
        return jnp.full(shape, 0.5, self.dtype)


class _Counted(Noise):
    """Each variate is a hash of the key and its own number, so that no block is stored."""

    def __init__(self, key: Array, dtype: DTypeLike) -> None:
        super().__init__(dtype, {})
        self._key, self._pieces = key_words(key), 0
        self._pools: dict[str, tuple[Array, int]] = {}

    def _variates(self, kind: str, start: int, end: int) -> Array:
        if (size := end - start) > _POOL:
            return self._fresh(kind, size)
        if kind not in self._pools or self._pools[kind][1] + size > _POOL:
            self._pools[kind] = lax.optimization_barrier(self._fresh(kind, _POOL)), 0
        pool, used = self._pools[kind]
        self._pools[kind] = pool, used + size
        return lax.slice(pool, (used,), (used + size,))

    def _fresh(self, kind: str, size: int) -> Array:
        self._pieces += 1
        first, second = threefry(self._key, self._pieces, size)
        if kind == "uniform":
            return _to_uniform(first, self.dtype)
        return _box_muller(first, second, self.dtype)[0]


def nth_key(key: Array, index: Array) -> Array:
    """``fold_in`` without its hashing: Threefry is sound for any distinct keys."""
    words = jax.random.key_data(key) + jnp.asarray(index).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def with_noise(key: Array, function: Callable[[Noise], Result], dtype: DTypeLike) -> Result:
    """Call ``function`` with as much noise as it takes, in the variant that suits the device."""
    return for_platform(
        lambda: function(_Counted(key, dtype)) if on_gpu() else _with_blocks(key, function, dtype)
    )


def _with_blocks(key: Array, function: Callable[[Noise], Result], dtype: DTypeLike) -> Result:
    """Trace the function, which counts its noise; then draw that much and replay it."""
    used: dict[str, int] = {}

    def counting(uniform: Array, normal: Array) -> Result:
        result = function(noise := Noise(dtype, {"uniform": uniform, "normal": normal}))
        used.update(noise.used)
        return result

    endless = jax.ShapeDtypeStruct((_ENDLESS,), jnp.result_type(dtype))
    replay = rehearsed(counting, endless, endless)
    own, split = key_words(key), (used["uniform"] + 1) // 2

    @fused
    def blocks() -> tuple[Array, Array]:
        """Each counter gives two variates. Each stage is stored, or its loop would be scalar."""
        first, second = stored(lambda: threefry(own, 0, split + (used["normal"] + 1) // 2))

        def halves() -> tuple[Sequence[Array], Sequence[Array]]:
            uniform = [_to_uniform(words[:split], dtype) for words in (first, second)]
            return uniform, _box_muller(first[split:], second[split:], dtype)

        uniform, normal = stored(halves)
        return jnp.concatenate(uniform), jnp.concatenate(normal)

    return replay(*stored(blocks))


def _to_uniform(words: Array, dtype: DTypeLike) -> Array:
    below_one = 1 - float(jnp.finfo(dtype).epsneg)
    return jnp.minimum((words.astype(dtype) + 0.5) * 2.0**-32, below_one)


def _box_muller(first: Array, second: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Two normal variates from two random words."""
    radius = jnp.sqrt(-2 * log(_to_uniform(first, dtype)))
    cos, sin = cos_sin(math.pi * (_to_uniform(second, dtype) - 0.5))  # of half the angle
    return radius * (cos * cos - sin * sin), radius * 2 * sin * cos
