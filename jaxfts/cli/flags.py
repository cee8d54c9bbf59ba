"""The library's messages in the command line's terms.

The library names an argument as `season_start=` or `dayfirst=True`, in backticks. That becomes a
flag if the running command has one. A cure that only a program can use is written as
"(in Python, ...)", and is left out.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_NAMED = re.compile(r"`(\w+=[^`]*|Model\.surveillance\(\))`")
_PYTHON_ONLY = re.compile(r" \(in Python, (?:[^()]|\([^()]*\))*\)")
_SPECIAL = {
    "dayfirst=False": "--monthfirst",
    "integer=False": "--real",
    "joint=False": "--separate",
    "Model.surveillance()": "--model surveillance",
}
_SINGULAR = {"predictors": "predictor", "covariates": "covariate", "locations": "location"}
_FLAGS: ContextVar[set[str] | None] = ContextVar("flags", default=None)


def flags_of(command: Any) -> set[str]:
    return {name for each in command.params for name in (*each.opts, *each.secondary_opts)}


@contextmanager
def running(command: Any, arguments: Sequence[str]) -> Iterator[None]:
    """Within this, messages name only the flags of the subcommand that these arguments call."""
    for word in arguments:
        command = getattr(command, "commands", {}).get(word, command)
    token = _FLAGS.set(flags_of(command))
    try:
        yield
    finally:
        _FLAGS.reset(token)


def in_flags(text: str) -> str:
    return _NAMED.sub(_as_flag, _PYTHON_ONLY.sub("", text))


def _as_flag(match: re.Match[str]) -> str:
    name, _, value = match[1].partition("=")
    flag = "--" + _SINGULAR.get(name, name).replace("_", "-")
    written = _SPECIAL.get(match[1], flag if value in ("", "True") else f"{flag} {value}")
    known = _FLAGS.get()
    return written if known is None or written.split()[0] in known else f"Python's {match[0]}"
