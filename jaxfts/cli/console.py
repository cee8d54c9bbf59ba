"""What commands say: results on standard output; notes, progress and errors on standard error."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxfts.cli.flags import in_flags


def say(text: str) -> None:
    # A console that lacks a place's letters must not fail a run that has succeeded.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def note(text: str, kind: str = "note") -> None:
    print(f"{kind}: {one_line(text)}", file=sys.stderr, flush=True)


def shows_progress() -> bool:
    return sys.stderr.isatty()


def describe(error: BaseException) -> str:
    """One line for any error, in the command line's terms."""
    if hasattr(error, "format_message"):  # a usage error, of a class that varies with typer
        return one_line(f"{error.format_message()} (--help lists the options.)")
    if isinstance(error, OSError) and error.filename and error.strerror:
        return one_line(f"{error.filename}: {error.strerror}")
    if isinstance(error, MemoryError):
        cure = "Use fewer places, or lower `chains=` or `draws=`."
        return one_line(f"out of memory. {str(error) or cure}")
    ours = type(error).__module__.startswith("jaxfts")
    if ours or isinstance(error, ValueError | TypeError | OSError | ImportError):
        return one_line(str(error))
    return one_line(f"{error!r}; this is unexpected, and JAXFTS_TRACEBACK=1 shows where it arose")


def one_line(text: str) -> str:
    """Name options as flags, and drop the line breaks and escape codes that a file may hold."""
    return printable(in_flags(text))


def printable(text: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


class _Handler(logging.Handler):
    """It says each thing once, though the library may say it for every place or fit."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if not self._is_new(text := record.getMessage()):
            return
        if record.levelno >= logging.WARNING:
            note(text)
        else:
            say(one_line(text))

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if self._is_new(str(message)):
            note(str(message), "warning")

    def _is_new(self, text: str) -> bool:
        is_new = text not in self._said
        self._said.add(text)
        return is_new


@contextmanager
def library_messages() -> Iterator[None]:
    """Show the library's log and warnings as plain lines, without file names or source."""
    logger, handler = logging.getLogger("jaxfts"), _Handler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = handler.show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
