"""Compiled programs, kept for this process and, once a cache is enabled, on disk.

JAX's own cache is keyed by the traced program, so it saves the compiling but not the tracing. This
one is keyed by all that tracing reads: the arguments' types here, and the rest in ``fingerprint``.
"""

import hashlib
import logging
import pickle
import secrets
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxfts.files import atomic_path
from jaxfts.sampling import cache
from jaxfts.sampling.fingerprint import fingerprint

_MOST_FILES = 200  # of some 3 MB each; those used longest ago go first
_SUFFIX = ".program"
_in_memory: dict[Hashable, Any] = {}


class Program:
    """A function, named by ``about``, for arguments of these types on these devices."""

    def __init__(self, about: tuple[Hashable, ...], arguments: Any) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        shardings = [getattr(leaf, "sharding", None) for leaf in leaves]
        types = tuple((leaf.shape, str(leaf.dtype)) for leaf in leaves)
        self._key = about, types, structure, tuple(shardings)
        devices = {device for each in shardings if each for device in each.device_set}
        self._devices = sorted(devices, key=lambda device: device.id)
        self._file: Path | None = None
        self._arguments, self._name, self._digest = arguments, str(about[0]), b""
        if self._key in _in_memory or cache.folder is None:
            return
        if marks := fingerprint(structure, self._devices):
            self._digest = hashlib.sha256(f"{self._key}{marks}".encode()).digest()
            self._file = cache.folder / f"{self._digest.hex()}{_SUFFIX}"
            self._name += f"_{secrets.token_hex(8)}"

    @property
    def is_kept(self) -> bool:
        return self._key in _in_memory or (self._file is not None and self._file.exists())

    def find(self) -> Any:
        """The compiled program, or None."""
        if self._key not in _in_memory and (found := self._read()) is not None:
            _in_memory[self._key] = found
        return _in_memory.get(self._key)

    def lower(self, function: Callable[..., Any], **options: Any) -> Any:
        """Trace what ``find`` did not find, under ``jit`` with these options.

        XLA cannot store again a program that it loaded from JAX's cache. So one that is to be
        stored here gets a name of its own, which that cache cannot hold.
        """
        named: Any = partial(function)
        named.__name__ = self._name
        return jax.jit(named, **options).lower(*self._arguments)

    def compile(self, lowered: Any) -> Any:
        """Compile what ``lower`` gave, and keep it."""
        _in_memory[self._key] = compiled = lowered.compile()
        if self._file is not None:
            self._write(compiled, self._file)
        return compiled

    def _read(self) -> Any:
        if self._file is None:
            return None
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
            logging.getLogger("jaxfts").debug("%s was not loaded: %r", self._file, error)
            return None

    def _write(self, compiled: Any, file: Path) -> None:
        try:
            code, *structures = serialize_executable.serialize(compiled)
            # The structure of an Equinox module does not survive pickling, but a module does.
            examples = (each.unflatten([0] * each.num_leaves) for each in structures)
            content = pickle.dumps((code, *examples))
            with atomic_path(file) as temporary:
                temporary.write_bytes(self._check(content) + content)
            files = sorted(file.parent.glob(f"*{_SUFFIX}"), key=lambda each: each.stat().st_mtime)
            for old in [*files[:-_MOST_FILES], *file.parent.glob(f"jit_{self._name}-*")]:
                old.unlink(missing_ok=True)
        except Exception as error:  # such as a full disk, which must not stop a run
            logging.getLogger("jaxfts").debug("%s was not written: %r", file, error)

    def _check(self, content: bytes) -> bytes:
        """It covers the key too, so a file under another's name is refused."""
        return hashlib.sha256(self._digest + content).digest()
