"""One function, compiled ahead of time: with XLA's hints and the disk cache, or else plainly."""

import logging
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from jaxfts.compiling import switch
from jaxfts.compiling.fusion import fusing

if TYPE_CHECKING:
    from jaxfts.compiling.executables import Entry

Result = TypeVar("Result")
logger = logging.getLogger("jaxfts")


def signature(arguments: Any) -> Hashable:
    """All that compiling reads of these arguments: their types, structure and devices."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((x.shape, str(x.dtype), getattr(x, "sharding", None)) for x in leaves)


def fusion_options(devices: Sequence[Any]) -> dict[str, Any] | None:
    """The compiler's options for what is traced within ``fusing``, or None if nothing may be."""
    if devices[0].platform != "cpu" or not switch.allows_unstable():
        return None
    from jaxfts.compiling import internals

    return internals.FUSION_OPTIONS


class Program:
    """A function that is loaded from the disk cache or else traced, and is then ready to compile.

    Tracing holds Python's lock and compiling does not, so ``compile`` may go to another thread.

    Args:
        about: with the arguments' types, all that the function depends on; first, its name.
        arguments: they may be abstract.
        runs_once: whether to save compiling time, rather than running time.
    """

    def __init__(
        self,
        about: tuple[Hashable, ...],
        function: Callable[..., Any],
        arguments: Any,
        devices: tuple[Any, ...],
        *,
        runs_once: bool = False,
        out_shardings: Any = None,
    ) -> None:
        self._entry: Entry | None = None
        self._compiled, options = None, fusion_options(devices)
        name, fuses = str(about[0]), options is not None and not runs_once
        if switch.allows_unstable():
            from jaxfts.compiling import executables, internals

            if options and runs_once:
                options = internals.UNOPTIMISED_OPTIONS
            key = about, signature(arguments)
            self._entry = executables.entry(key, jax.tree.structure(arguments), devices)
            self._compiled = self._entry.read() if self._entry else None
        how = "loaded from the cache" if self._compiled else "compiled"
        logger.debug("The program %s is %s, %s.", name, how, "fused" if fuses else "not fused")
        if self._compiled is None:

            def traced(*arguments: Any) -> Any:
                with fusing(fuses):
                    return function(*arguments)

            traced.__name__ = self._entry.unique(name) if self._entry else name
            placed = {} if out_shardings is None else {"out_shardings": out_shardings}
            self._lowered = jax.jit(traced, compiler_options=options, **placed).lower(*arguments)

    @property
    def outputs(self) -> Any:
        """The shapes and types of what it returns."""
        return (self._compiled or self._lowered).out_info

    def compile(self) -> Any:
        if self._compiled is None:
            self._compiled = self._lowered.compile()
            if self._entry:
                self._entry.write(self._compiled)
        return self._compiled


def with_fallback(build: Callable[[], Result]) -> Result:
    """Build some programs, and if an unstable interface fails in any way, build them plainly.

    A fault that is not the interface's recurs then, and is raised.
    """
    if not switch.allows_unstable():
        if not switch.is_switched_off():
            _note_untested(jax.__version__)
        return build()
    try:
        return build()
    except Exception as error:
        said = f"{type(error).__name__}: {error}".partition("\n")[0]
    with switch.plainly():
        built = build()
    logger.warning(
        "The sweep could not be compiled with hints to XLA, so sampling will be slower; set "
        "JAXFTS_NO_FUSION=1 to skip the attempt. The error was %s",
        said,
    )
    return built


@cache  # so that a process says it once
def _note_untested(version: str) -> None:
    logger.warning(
        "JAX %s is not a version that this jaxfts was tested on, so the sweep is compiled without "
        "hints to XLA. The results are the same, but they take longer. For full speed, install "
        "JAX %s; to hide this note, set JAXFTS_NO_FUSION=1.",
        version,
        " or ".join(switch.TESTED_JAX),
    )
