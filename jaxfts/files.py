"""Write files so that a reader sees the old one or the new one, and never half of either."""

import errno
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# A spreadsheet runs a cell that starts so as a formula, unless the cell is a plain number.
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(folder: Path, argument: str) -> None:
    """Refuse, before a long run, a folder that cannot be made or written in."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        message = f"cannot write in {nearest} ({error.strerror}): choose another `{argument}=`"
        raise type(error)(message) from None


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block ends without an error.

    It lies in the same folder, made if need be, and has the same suffix. An error in writing it
    names `path`.
    """
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder: give the name of a file to write")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        # Without the flush, a power cut could leave the new name on an empty file.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary)):
            raise
        cure = "; make room, or write elsewhere" * (error.errno in _NO_ROOM)
        raise OSError(error.errno, os.strerror(error.errno) + cure, str(target)) from error
    finally:
        with suppress(OSError):  # it may never have been made
            temporary.unlink()


@contextmanager
def atomic_folder(path: str | os.PathLike[str], manifest: str = ".jaxfts-files") -> Iterator[Path]:
    """Yield an empty folder, whose files replace the last result in `path` if the block ends well.

    The file `manifest` lists the last result, and other files in `path` stay. The old files all
    leave before any new one arrives, so that two results never mix, and they come back if the
    exchange fails.
    """
    target = Path(path)
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        old.mkdir()
        try:
            yield new
            names = sorted(file.name for file in new.iterdir())
            with atomic_path(new / manifest) as temporary:
                temporary.write_text("\n".join(names), encoding="utf-8")
        except OSError as error:
            if isinstance(error.filename, str) and Path(error.filename).parent == new:
                error.filename = str(target / Path(error.filename).name)
            raise
        last = target / manifest
        earlier = last.read_text(encoding="utf-8").splitlines() if last.is_file() else []
        leaving = {manifest, *names, *earlier}
        _move_all(
            [(file, old) for file in target.iterdir() if file.name in leaving and file.is_file()]
            + [(new / name, target) for name in (manifest, *names)]
        )


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Move each file to its folder, or else none of them."""
    begun = []
    try:
        for file, folder in moves:
            begun.append((file, folder / file.name))
            file.replace(folder / file.name)
    except BaseException:
        for file, moved in reversed(begun):
            if not file.exists():
                moved.replace(file)
        raise


def write_figure(figure: "Figure", path: str | os.PathLike[str], **options: Any) -> None:
    """Save a figure atomically, and close it."""
    from matplotlib import pyplot as plt

    try:
        with atomic_path(path) as temporary:
            figure.savefig(temporary, **options)
    finally:
        plt.close(figure)


def write_csv(
    frame: "pd.DataFrame", path: str | os.PathLike[str], *, float_format: str | None = None
) -> None:
    """Write a table atomically, without its index, so that its text stays text in a spreadsheet."""
    safe = frame.rename(columns=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            cells = safe.iloc[:, position].astype(object)
            quoted = {cell: _as_text(cell) for cell in cells.unique() if _is_formula(cell)}
            if quoted:
                safe.isetitem(position, cells.mask(cells.isin(quoted), cells.map(quoted)))
    with atomic_path(path) as temporary:
        safe.to_csv(temporary, index=False, float_format=float_format, encoding="utf-8")


def _as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if _is_formula(cell) else cell


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)
