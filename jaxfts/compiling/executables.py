"""Compiled programs on disk, through JAX's experimental serialisation.

JAX's own cache is keyed by the traced program, so it saves the compiling but not the tracing. This
one is keyed by all that tracing reads: the arguments' types, and the rest in ``fingerprint``.
"""

import hashlib
import logging
import pickle
import secrets
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxfts.compiling import cache
from jaxfts.compiling.fingerprint import fingerprint
from jaxfts.files import atomic_path

_MOST_FILES = 200  # of some 3 MB each; those used longest ago go first
_SUFFIX = ".program"
logger = logging.getLogger("jaxfts")


def entry(key: Hashable, structure: Any, devices: tuple[Any, ...]) -> "Entry | None":
    """A program's place in the cache, or None if there is no cache or it must not be kept."""
    if cache.folder is None or (marks := fingerprint(structure, devices)) is None:
        return None
    return Entry(cache.folder, hashlib.sha256(f"{key}{marks}".encode()).digest(), devices)


class Entry:
    """The file that holds one program, whether or not it has been written yet."""

    def __init__(self, folder: Path, digest: bytes, devices: tuple[Any, ...]) -> None:
        self._file, self._digest = folder / f"{digest.hex()}{_SUFFIX}", digest
        self._devices, self._token = list(devices), secrets.token_hex(8)

    def unique(self, name: str) -> str:
        """The name to compile under, which JAX's own cache cannot hold already.

        XLA cannot serialise again a program that it loaded from there.
        """
        return f"{name}_{self._token}"

    def read(self) -> Any:
        """The compiled program, or None."""
        try:
            stored = self._file.read_bytes()
            check, content = stored[: len(self._digest)], stored[len(self._digest) :]
            if check != self._check(content):
                raise ValueError("it is damaged")
            with suppress(OSError):
                self._file.touch()
            code, *examples = pickle.loads(content)
            takes, gives = map(jax.tree.structure, examples)
            if b"lapack" in code:  # JAX loads it when it lowers a call; without it, a call crashes
                jax.jit(jax.numpy.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
            return serialize_executable.deserialize_and_load(
                code, takes, gives, self._devices[0].client, self._devices
            )
        except Exception as error:  # whatever is wrong with the file, compiling cures it
            logger.debug("%s was not loaded: %r", self._file, error)
            return None

    def write(self, compiled: Any) -> None:
        try:
            code, *structures = serialize_executable.serialize(compiled)
            # The structure of an Equinox module does not survive pickling, but a module does.
            examples = (each.unflatten([0] * each.num_leaves) for each in structures)
            content = pickle.dumps((code, *examples))
            with atomic_path(self._file) as temporary:
                temporary.write_bytes(self._check(content) + content)
            folder = self._file.parent
            files = sorted(folder.glob(f"*{_SUFFIX}"), key=lambda each: each.stat().st_mtime)
            # JAX's cache has taken a copy under the unique name, which nothing can ask for again.
            copies = Path(jax.config.values["jax_compilation_cache_dir"] or folder)
            for old in [*files[:-_MOST_FILES], *copies.glob(f"jit_*_{self._token}-*")]:
                old.unlink(missing_ok=True)
        except Exception as error:  # such as a full disk, which must not stop a run
            logger.debug("%s was not written: %r", self._file, error)

    def _check(self, content: bytes) -> bytes:
        """It covers the key too, so a file under another's name is refused."""
        return hashlib.sha256(self._digest + content).digest()
