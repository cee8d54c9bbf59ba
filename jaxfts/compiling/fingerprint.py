"""All that a compiled program depends on, other than its arguments: code, versions and machine."""

import hashlib
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import psutil

PACKAGE = Path(__file__).parents[1]
_NAME = __name__.partition(".")[0]
_TRACED_LIBRARIES = ("jax", "jaxlib", "equinox", "blackjax", "numpy", "scipy")
_CPU_FIELDS = ("model name", "flags", "Features", "CPU part")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")


def fingerprint(structure: Any, devices: Sequence[Any]) -> str | None:
    """None if the code that would be traced is not known to be that in the package's files."""
    source = _source()
    if source is None or any(map(_is_foreign, _classes(structure))):
        return None
    hardware = [(each.device_kind, each.client.platform_version) for each in devices]
    options = sorted((k, str(x)) for k, x in jax.config.values.items() if "cache" not in k)
    variables = [os.environ.get(name) for name in _VARIABLES]
    return repr((source, _versions(), _processor(), hardware, options, variables))


def _source() -> str | None:
    """A file that changed after this process began may differ from what was imported."""
    digest, began = hashlib.sha256(), psutil.Process().create_time()
    files = sorted(PACKAGE.rglob("*.py"))
    try:
        for file in files:
            digest.update(f"{file.relative_to(PACKAGE)}\0".encode() + file.read_bytes())
            if file.stat().st_mtime >= began:
                return None
    except OSError:
        return None
    return digest.hexdigest() if files else None


def _classes(structure: Any) -> Iterator[type]:
    if node := structure.node_data():
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


def _is_foreign(kind: type) -> bool:
    """Whether it is a component, or the like, that was defined outside the package."""
    return kind.__module__.partition(".")[0] not in (_NAME, "builtins", *_TRACED_LIBRARIES)


@cache
def _versions() -> list[str]:
    return [sys.version, *map(version, _TRACED_LIBRARIES)]


@cache
def _processor() -> list[str]:
    """Machine code for one processor can crash another that shares the folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    features = sorted({line for line in lines if line.startswith(_CPU_FIELDS)})
    return [platform.system(), platform.machine(), *(features or [platform.node()])]
