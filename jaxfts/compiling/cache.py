"""The folder in which compiled code is kept, so that a later process skips the compiling."""

import logging
import os
import stat
from contextlib import suppress
from pathlib import Path

import jax

_OTHERS_WRITE, _OTHERS_ENTER = stat.S_IWGRP | stat.S_IWOTH, stat.S_IXGRP | stat.S_IXOTH

folder: Path | None = None  # once it is enabled


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled sweeps on disk, for the rest of this process and for later ones.

    JAX's own cache is pointed at the same folder, unless it has one already.

    Args:
        directory: by default ``JAXFTS_CACHE_DIR``, or else a folder in the user's cache. Whoever
            can write to it can run code as you, so it must be yours alone.

    Returns:
        The folder. If it cannot be written, or others can write to it, a warning is logged,
        nothing is cached, and the result is None.
    """
    global folder
    folder = Path(directory or os.environ.get("JAXFTS_CACHE_DIR") or _default_folder()).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not os.access(folder, os.W_OK):
            raise PermissionError("it is read-only")
        _check_private(folder.resolve())
    except OSError as error:
        logging.getLogger("jaxfts").warning(
            "Compiled code is not cached in %s (%s). Set JAXFTS_CACHE_DIR to a new folder of "
            "your own.",
            folder,
            error,
        )
        folder = None
        return None
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(folder))
    return folder


def _check_private(folder: Path) -> None:
    """Refuse a folder in which another user could have put machine code, or could yet."""
    if not hasattr(os, "geteuid"):  # Windows has no owners and modes of this kind
        return

    def refuse(path: Path) -> None:
        raise PermissionError(f"another user can write to {path}, and so could run code as you")

    own = folder.stat()
    if own.st_uid != os.geteuid() or own.st_mode & _OTHERS_WRITE:
        refuse(folder)
    for parent in folder.parents:  # in one that is sticky, as /tmp is, only we can move ours
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            refuse(parent)
    for file in folder.iterdir():
        with suppress(FileNotFoundError):  # another process may be tidying the cache
            found = file.stat()
            is_open = own.st_mode & _OTHERS_ENTER and found.st_mode & _OTHERS_WRITE
            if found.st_uid != os.geteuid() or is_open:
                refuse(file)


def _default_folder() -> Path:
    import pooch  # slow to import

    return pooch.os_cache("jaxfts") / "compiled"
