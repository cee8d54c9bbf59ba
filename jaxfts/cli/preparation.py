"""What a command does before its long run."""

import os
from collections.abc import Iterable
from pathlib import Path

from jaxfts.files import check_writable


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path | str | None]) -> None:
    """Refuse a folder that cannot be written, or whose results would replace an input."""
    results = {(folder / name).resolve() for name in names}
    for path in inputs:
        if path is not None and Path(path).is_file() and Path(path).resolve() in results:
            raise ValueError(f"the results would replace {path}: choose another --out")
    check_writable(folder, "out")


def configure_process() -> None:
    """Settings of the whole process, which the library leaves to its caller."""
    from jaxfts.compiling.cache import enable_compilation_cache

    os.environ.setdefault("MPLBACKEND", "Agg")
    enable_compilation_cache()
