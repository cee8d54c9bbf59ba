"""A hint to XLA's CPU compiler: make a step of many tiny operations one fusion.

Each fusion costs some 30 ms to compile and 0.2 µs to launch, whatever its size, and most of a
sweep's fusions work on a few dozen numbers. XLA does the same by itself, but only for tiny loops.
The hint changes no result. It needs compiler options that a user's own ``jit`` lacks, so it is off
unless the driver turns it on, which it does only where unstable interfaces are allowed.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxfts.compiling.platform import on_gpu, setting

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ENABLED: ContextVar[bool] = ContextVar("fusing", default=False)
_INSIDE: ContextVar[bool] = ContextVar("inside_fusion", default=False)


def inside_fusion() -> bool:
    return _INSIDE.get()


def fusing(enabled: bool) -> AbstractContextManager[None]:
    """Within this, ``fused`` marks what is traced. Compile that with ``fusion_options``."""
    return setting(_ENABLED, enabled)


def fused(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function whose result is a pytree of arrays. A profile shows it by its name."""

    @wraps(step)
    def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _ENABLED.get() or inside_fusion() or on_gpu():
            with jax.named_scope(step.__name__):
                return step(*args, **kwargs)
        from jaxfts.compiling import internals

        if (scope := internals.fusion_scope()) is None:
            return internals.record(lambda: marked(*args, **kwargs))()
        with setting(_INSIDE, True), scope:
            return step(*args, **kwargs)

    return marked


def fused_unless(
    condition: Callable[..., Any],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """``fused``, but for arguments with which the step calls a library, as no fusion can."""

    def mark(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(step)
        def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with fusing(_ENABLED.get() and not condition(*args, **kwargs)):
                return fused(step)(*args, **kwargs)

        return marked

    return mark


def stored(compute: Callable[[], Result]) -> Result:
    """Compute once, into memory.

    XLA's CPU compiler ignores barriers when it fuses, and would copy the work into each use of its
    result. It cannot fuse across a branch whose condition a barrier hides.
    """

    def zeros() -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return compute() if on_gpu() else lax.cond(lax.optimization_barrier(True), compute, zeros)
