"""The unstable interfaces by which a sweep is traced once, and cut into CPU fusions and stages."""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from itertools import count, groupby
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Var, get_opaque_trace_state
from jax.extend.random import threefry2x32_p

from jaxfts.compiling.platform import setting

Result = TypeVar("Result")

# Full-width vectors, no library calls, which a fusion cannot hold, and no threads within one.
FUSION_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# For a program that runs once, whose compiling costs more than any speed could save.
UNOPTIMISED_OPTIONS = {"xla_backend_optimization_level": 0}
# The trace that ``record`` has open, and a counter that numbers its fusions.
_RECORDING: ContextVar[tuple[Any, Any]] = ContextVar("recording", default=(None, None))

current_trace = get_opaque_trace_state
threefry = threefry2x32_p.bind


def fusion_scope() -> AbstractContextManager[Any] | None:
    """What is traced within this is one fusion. It is None unless ``record`` is tracing."""
    trace, numbers = _RECORDING.get()
    return jax.named_scope(f"fusion_{next(numbers)}") if trace == current_trace() else None


def record(function: Callable[..., Result], *shapes: jax.ShapeDtypeStruct) -> Callable[..., Result]:
    """Trace a function once. The result replays it, with each marked step as one fusion.

    An argument that the function only slices may be shorter in the replay than its shape here.
    """

    def recording(*arguments: Array) -> Result:
        with setting(_RECORDING, (current_trace(), count())):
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


def stages(function: Callable[[Any, Array], Array], known: Any, free: Array) -> tuple[Any, Any]:
    """A function cut in two: all that it computes from ``known`` alone, and the rest.

    The first takes no arguments and gives a list of arrays. The second takes that and ``free``.
    """
    traced = jax.make_jaxpr(function)(known, free)
    program, early, late = traced.jaxpr, list[JaxprEqn](), list[JaxprEqn]()
    follows = {program.invars[-1]}
    for equation in program.eqns:
        is_late = any(isinstance(x, Var) and x in follows for x in equation.invars)
        (late if is_late else early).append(equation)
        follows.update(equation.outvars if is_late else ())
    read = (x for each in (*(y.invars for y in late), program.outvars) for x in each)
    held = list(dict.fromkeys(x for x in read if isinstance(x, Var) and x not in follows))
    about, given = program.debug_info.with_unknown_names(), program.constvars + program.invars[:-1]
    first = Jaxpr([], given, held, early, program.effects, about)
    second = Jaxpr([], [*held, program.invars[-1]], program.outvars, late, program.effects, about)
    return (
        lambda: _evaluate(first, [*traced.consts, *jax.tree.leaves(known)]),
        lambda values, free: _evaluate(second, [*values, free])[0],
    )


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
