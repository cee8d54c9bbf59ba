"""How much memory this process may still take."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil


class _Controller(NamedTuple):
    """Where one version of Linux's control groups keeps a group's memory figures."""

    mount: str
    limit: str
    usage: str
    cache: tuple[str, ...]  # the entries of memory.stat for cached files, which can be dropped


_V2 = _Controller("sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))
_V1 = _Controller(
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)


def available_memory(root: Path = Path("/")) -> int:
    """Free bytes, within the limits of a container or a batch job. `root` holds proc and sys."""
    rooms = (_room(folder, controller) for folder, controller in _groups(root))
    free = int(psutil.virtual_memory().available)
    return min([free, *(room for room in rooms if room is not None)])


def _groups(root: Path) -> Iterator[tuple[Path, _Controller]]:
    """This process's control groups and all their ancestors, since a limit on any of them binds.

    A container may see its own group at the mount point, under a path that is the host's. The
    deeper folders then don't exist, and the mount point is still read.
    """
    paths = {_V2: "/", _V1: "/"}
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            paths[_V2] = path
        elif "memory" in controllers.split(","):
            paths[_V1] = path
    for controller, path in paths.items():
        group = PurePosixPath(path.lstrip("/"))
        for each in (group, *group.parents):
            yield root / controller.mount / each, controller


def _room(folder: Path, controller: _Controller) -> int | None:
    """A group's limit less what its processes hold, or None if it has no limit."""
    limit, usage = _read(folder / controller.limit), _read(folder / controller.usage)
    if not limit.isdecimal():  # no such group, or "max"
        return None
    if not usage.isdecimal():
        return max(int(limit) - psutil.Process().memory_info().rss, 0)
    entries = (line.partition(" ") for line in _read(folder / "memory.stat").splitlines())
    cache = sum(int(size) for name, _, size in entries if name in controller.cache)
    return max(int(limit) - max(int(usage) - cache, 0), 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""
