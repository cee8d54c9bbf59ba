"""Which variant of a step is traced: the CPU's, or the GPU's.

A CPU pays for arithmetic, so its loops stop as soon as they can. A GPU pays for each kernel that it
launches and for each wait on the host, so its variants do a fixed amount of work, side by side.
Every variant runs on every device, and is exact there.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")

_PLATFORM: ContextVar[str | None] = ContextVar("platform", default=None)


@contextmanager
def setting(flag: ContextVar[Any], value: Any) -> Iterator[None]:
    token = flag.set(value)
    try:
        yield
    finally:
        flag.reset(token)


def targeting(platform: str) -> AbstractContextManager[None]:
    """Within this, only this platform's variants are traced. Any but "cpu" gets the GPU's.

    ``jit`` does not know of it, so enter it inside the function that is compiled.
    """
    return setting(_PLATFORM, platform)


def on_gpu() -> bool:
    """Whether the GPU's variants are being traced."""
    return _PLATFORM.get() not in (None, "cpu")


def for_platform(function: Callable[[], Result]) -> Result:
    """Call a function in the variant that suits the device that it is compiled for.

    Within a user's own ``jit`` that is not yet known. Both variants are then traced, unless this
    installation of JAX can compile only for a CPU.
    """
    if _PLATFORM.get() is not None:
        return function()

    def variant(platform: str) -> Result:
        with targeting(platform):
            return function()

    if not _has_accelerator_plugin():
        return variant("cpu")
    return lax.platform_dependent(cpu=lambda: variant("cpu"), default=lambda: variant("gpu"))


@cache
def _has_accelerator_plugin() -> bool:
    return find_spec("jax_plugins") is not None or jax.default_backend() != "cpu"
