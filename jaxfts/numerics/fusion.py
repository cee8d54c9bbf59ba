"""A hint to XLA's CPU compiler: make a step of many tiny operations one fusion.

Each fusion costs some 30 ms to compile and 0.2 µs to launch, whatever its size, and most of a
sweep's fusions work on a few dozen numbers. XLA does the same by itself, but only for tiny loops.
The hint changes no result. It needs compiler options that a user's own ``jit`` lacks, so it is off
unless the driver turns it on.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import wraps
from itertools import count, groupby
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Var, get_opaque_trace_state

from jaxfts.numerics.platform import on_gpu, setting

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Full-width vectors, no library calls, which such a fusion cannot hold, and no threads within one.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
_ENABLED: ContextVar[bool] = ContextVar("fusing", default=False)
_INSIDE: ContextVar[bool] = ContextVar("inside_fusion", default=False)
# The trace that ``record`` has open, and a counter that numbers its fusions.
_RECORDING: ContextVar[tuple[Any, Any]] = ContextVar("recording", default=(None, None))


def inside_fusion() -> bool:
    return _INSIDE.get()


def fusing(enabled: bool) -> AbstractContextManager[None]:
    """Within this, ``fused`` marks what is traced. Compile that with ``CPU_OPTIONS``."""
    return setting(_ENABLED, enabled)


def fused(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function whose result is a pytree of arrays. A profile shows it by its name."""

    @wraps(step)
    def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _ENABLED.get() or inside_fusion() or on_gpu():
            with jax.named_scope(step.__name__):
                return step(*args, **kwargs)
        trace, numbers = _RECORDING.get()
        if trace != get_opaque_trace_state():
            return record(lambda: marked(*args, **kwargs))()
        with setting(_INSIDE, True), jax.named_scope(f"fusion_{next(numbers)}"):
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


def record(function: Callable[..., Result], *shapes: jax.ShapeDtypeStruct) -> Callable[..., Result]:
    """Trace a function once. The result replays it, with each marked step as one fusion.

    An argument that the function only slices may be shorter in the replay than its shape here.
    """

    def recording(*arguments: Array) -> Result:
        with setting(_RECORDING, (get_opaque_trace_state(), count())):
            return function(*arguments)

    traced, result = jax.make_jaxpr(recording, return_shape=True)(*shapes)
    program, parts = traced.jaxpr, _parts(traced.jaxpr)

    def replay(*arguments: Array) -> Result:
        given = [*program.constvars, *program.invars], [*traced.consts, *arguments]
        values = dict(zip(*given, strict=True))
        for is_fusion, part in parts:
            run = _call_as_fusion if is_fusion else _evaluate
            outputs = run(part, [values[each] for each in part.invars])
            values.update(zip(part.outvars, outputs, strict=True))
        leaves = (
            values[x] if isinstance(x, Var) else jnp.asarray(x.val, x.aval.dtype)
            for x in program.outvars
        )
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return replay


def _parts(program: Jaxpr) -> list[tuple[bool, Jaxpr]]:
    """The program cut into fusions and what lies between."""

    def fusion_of(equation: JaxprEqn) -> list[str]:
        return re.findall(r"\bfusion_\d+", str(equation.source_info.name_stack))

    parts, wanted = [], {x for x in program.outvars if isinstance(x, Var)}
    for fusion, backwards in groupby(reversed(program.eqns), fusion_of):
        equations = list(backwards)[::-1]
        made = dict.fromkeys(x for each in equations for x in each.outvars)
        read = dict.fromkeys(x for each in equations for x in each.invars if isinstance(x, Var))
        inputs, outputs = [x for x in read if x not in made], [x for x in made if x in wanted]
        wanted.update(inputs)
        about = program.debug_info.with_unknown_names()
        parts.append((bool(fusion), Jaxpr([], inputs, outputs, equations, program.effects, about)))
    return parts[::-1]


def _evaluate(program: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    return jax.core.eval_jaxpr(program, [], *inputs)


def _call_as_fusion(program: Jaxpr, inputs: Sequence[Array]) -> list[Array]:
    """Run a traced program within what XLA can emit.

    XLA aborts the process on a fusion that ignores an operand, and fails on one with a single
    output. So a spare output reads every operand, barriers keep XLA from folding constants in or
    dropping that output, and empty arrays stay outside.
    """
    if not program.outvars:
        return []

    def with_empties(arrays: Sequence[Array], like: Sequence[Any]) -> list[Array]:
        rest = iter(arrays)
        return [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in like]

    @jax.jit
    def fusion(operands: list[Array]) -> list[Array]:
        outputs = _evaluate(program, with_empties(operands, inputs))
        firsts = (lax.slice(x, (0,) * x.ndim, (1,) * x.ndim) for x in operands)
        spare = sum(lax.convert_element_type(lax.reshape(x, ()), jnp.float32) for x in firsts)
        return [*(x for x in outputs if x.size), jnp.asarray(spare)]

    outputs = fusion(lax.optimization_barrier([x for x in inputs if x.size]))
    outputs = set_xla_metadata(outputs, xla_cpu_small_call=True, inlineable=False)
    return with_empties(lax.optimization_barrier(outputs), [x.aval for x in program.outvars])
