"""What the sampler asks of JAX's tracing, each with its plain fallback."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxfts.compiling.switch import allows_unstable

Result = TypeVar("Result")
Threefry = Callable[..., Any]


def current_trace() -> object:
    """A value that differs inside a loop, a branch or ``vmap``; or None, if that is not known."""
    if not allows_unstable():
        return None
    from jaxfts.compiling import internals

    return internals.current_trace()


def rehearsed(
    function: Callable[..., Result], *shapes: jax.ShapeDtypeStruct
) -> Callable[..., Result]:
    """Trace a function now, for what Python learns from that, and return its equal.

    An argument that the function only slices may later be shorter than its shape here. The
    fallback traces the function a second time when it is called.
    """
    if not allows_unstable():
        jax.eval_shape(function, *shapes)
        return function
    from jaxfts.compiling import internals

    return internals.record(function, *shapes)


def threefry_kernel(fallback: Threefry) -> Threefry:
    """JAX's own Threefry, which a GPU compiles sooner than the same rounds written out."""
    if not allows_unstable():
        return fallback
    from jaxfts.compiling import internals

    return internals.threefry


def begun(function: Callable[[Any, Array], Array], known: Any, like: Array) -> list[Array] | None:
    """The work on ``function(known, x)`` that is the same for any x like this, done once.

    XLA shares such work between calls by itself, but not across loops and fusions.
    """
    if not allows_unstable():
        return None
    from jaxfts.compiling import internals

    return internals.stages(function, known, like)[0]()


def finished(
    function: Callable[[Any, Array], Array], known: Any, x: Array, work: list[Array] | None
) -> Array:
    """``function(known, x)``, from what ``begun`` gave."""
    if work is None:
        return function(known, x)
    from jaxfts.compiling import internals

    return internals.stages(function, known, x)[1](work, x)
