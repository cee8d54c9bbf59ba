"""The folder in which compiled code is kept, so that a later process skips the compiling."""

import logging
import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

folder: Path | None = None  # once it is enabled


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled sweeps on disk. This is a setting of JAX, so it holds for the whole process.

    Args:
        directory: by default ``JAXFTS_CACHE_DIR``, or else a folder in the user's cache. Whoever
            can write to it can run code as you, so keep it private.

    Returns:
        The folder, or None if it cannot be written, in which case nothing is cached.
    """
    global folder
    folder = Path(directory or os.environ.get("JAXFTS_CACHE_DIR") or _default_folder()).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not os.access(folder, os.W_OK):
            raise PermissionError("it is read-only")
    except OSError as error:
        logging.getLogger("jaxfts").warning(
            "Compiled code is not cached in %s (%s); set JAXFTS_CACHE_DIR.", folder, error
        )
        folder = None
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation
    return folder


def _default_folder() -> Path:
    import pooch  # slow to import

    return pooch.os_cache("jaxfts") / "compiled"
