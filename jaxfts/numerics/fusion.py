"""A hint to XLA's CPU compiler: make a step of many tiny operations one fusion.

Each fusion costs some 30 ms to compile and 0.2 µs to launch, whatever its size, and most of a
sweep's fusions work on a few dozen numbers. XLA does the same by itself, but only for tiny loops.
The hint changes no result. It needs compiler options that a user's own ``jit`` lacks, so it is off
unless the driver turns it on.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import get_opaque_trace_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Full-width vectors, no library calls, which such a fusion cannot hold, and no threads within one.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
_ENABLED: ContextVar[bool] = ContextVar("fusing", default=False)
# While a fusion is traced: the trace that called it, and its own.
_TRACES: ContextVar[tuple[Any, Any] | None] = ContextVar("fusion_traces", default=None)


def inside_fusion() -> bool:
    return _TRACES.get() is not None


def current_trace() -> Any:
    """Identifies what is being traced, such as a loop's body. A fusion is part of its caller."""
    trace, traces = get_opaque_trace_state(), _TRACES.get()
    return traces[0] if traces and traces[1] == trace else trace


@contextmanager
def _setting(flag: ContextVar[Any], value: Any) -> Iterator[None]:
    token = flag.set(value)
    try:
        yield
    finally:
        flag.reset(token)


def fusing(enabled: bool) -> AbstractContextManager[None]:
    """Within this, ``fused`` marks what is traced. Compile that with ``CPU_OPTIONS``."""
    return _setting(_ENABLED, enabled)


def fused(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function whose arguments and result are pytrees of arrays, or are closed over."""

    @wraps(step)
    def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _ENABLED.get():
            return step(*args, **kwargs)
        given = {id(leaf) for leaf in jax.tree.leaves(args)}
        traced: list[Any] = []
        caller = current_trace()

        def changed_leaves() -> list[Array]:
            with fusing(False), _setting(_TRACES, (caller, get_opaque_trace_state())):
                traced[:] = jax.tree.flatten(step(*args, **kwargs))
            return [leaf for leaf in traced[0] if id(leaf) not in given]

        changed = iter(_call_as_fusion(jax.make_jaxpr(changed_leaves)()))
        leaves, structure = traced
        return structure.unflatten(x if id(x) in given else next(changed) for x in leaves)

    return marked


def _call_as_fusion(program: Any) -> list[Array]:
    """Run a traced program with no inputs but its constants, within what XLA can emit.

    XLA aborts the process on a fusion that ignores an operand, and fails on one with a single
    output. So a spare output reads every operand, barriers keep XLA from folding constants in or
    dropping that output, and empty arrays stay outside.
    """
    if not program.out_avals:
        return []

    def with_empties(arrays: Sequence[Array], like: Sequence[Any]) -> list[Array]:
        rest = iter(arrays)
        return [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in like]

    @jax.jit
    def fusion(operands: list[Array]) -> list[Array]:
        outputs = jax.core.eval_jaxpr(program.jaxpr, with_empties(operands, program.consts))
        spare = sum(x.ravel()[0].astype(jnp.float32) for x in operands)
        return [*(x for x in outputs if x.size), jnp.asarray(spare)]

    outputs = fusion(lax.optimization_barrier([x for x in program.consts if x.size]))
    outputs = set_xla_metadata(outputs, xla_cpu_small_call=True, inlineable=False)
    return with_empties(lax.optimization_barrier(outputs), program.out_avals)
