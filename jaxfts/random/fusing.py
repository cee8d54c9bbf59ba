"""A hint to XLA's CPU compiler: make a step of many tiny operations one kernel.

Each kernel costs some 30 ms to compile and 0.2 µs to launch, whatever its size, and most of a
sweep's kernels work on a few dozen numbers. XLA does the same by itself, but only for tiny loops.
The hint changes no result. It needs compiler options that a user's own ``jit`` lacks, so it is off
unless the driver turns it on.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Full-width vectors, no library calls, which such a kernel cannot hold, and no threads within one.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
_ENABLED: ContextVar[bool] = ContextVar("fusing", default=False)


@contextmanager
def fusing(enabled: bool) -> Iterator[None]:
    """Within this, ``one_kernel`` marks what is traced. Compile that with ``CPU_OPTIONS``."""
    token = _ENABLED.set(enabled)
    try:
        yield
    finally:
        _ENABLED.reset(token)


def one_kernel(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(step)
    def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _ENABLED.get():
            return step(*args, **kwargs)
        given = {id(leaf) for leaf in jax.tree.leaves(args)}
        found: list[Any] = []

        def changed_leaves() -> list[jax.Array]:
            with fusing(False):
                found[:] = jax.tree.flatten(step(*args, **kwargs))
            changed = [leaf for leaf in found[0] if id(leaf) not in given and leaf.size]
            # A spare output: XLA tries to split a kernel with only one over threads, and fails.
            return [*changed, changed[0].ravel()[0] + 1] if changed else []

        outputs = jax.jit(changed_leaves)()
        outputs = set_xla_metadata(outputs, xla_cpu_small_call=True, inlineable=False)
        changed = iter(jax.lax.optimization_barrier(outputs))
        leaves, structure = found
        return structure.unflatten(
            x if id(x) in given else next(changed) if x.size else jnp.zeros(x.shape, x.dtype)
            for x in leaves
        )

    return marked
