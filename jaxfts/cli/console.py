"""What commands say: results on standard output; notes, progress and errors on standard error."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# The library names an argument as `season_start=` or `dayfirst=True`.
_ARGUMENT = re.compile(r"`(\w+)=([^`]*)`")
_FLAGS = {
    "dayfirst=False": "--monthfirst",
    "integer=False": "--real",
    "predictors": "--predictor",
    "covariates": "--covariate",
}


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
        return one_line(f"out of memory. {str(error) or 'Use fewer places, --chains or --draws.'}")
    ours = type(error).__module__.startswith("jaxfts")
    if ours or isinstance(error, ValueError | TypeError | OSError | ImportError):
        return one_line(str(error))
    return one_line(f"{error!r}; this is unexpected, and JAXFTS_TRACEBACK=1 shows where it arose")


def one_line(text: str) -> str:
    """Name options as flags, and drop the line breaks and escape codes that a file may hold."""
    return printable(_ARGUMENT.sub(_as_flag, text))


def printable(text: str) -> str:
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def _as_flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    plain = flag if value in ("", "True") else f"{flag} {value}"
    return _FLAGS.get(f"{name}={value}", plain)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            note(record.getMessage())
        else:
            say(one_line(record.getMessage()))


@contextmanager
def library_messages() -> Iterator[None]:
    """Show the library's log and warnings as plain lines, without file names or source."""

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        note(str(message), "warning")

    logger, handler = logging.getLogger("jaxfts"), _Handler()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
