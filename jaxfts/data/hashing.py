"""The hash by which saved fits and studies know what they were made from."""

import hashlib
import inspect
from numbers import Number
from typing import Any

_LENGTH = 16


def short_hash(text: str) -> str:
    """It is the same on every machine. Stored files hold it, so it must never change."""
    return hashlib.sha256(text.encode()).hexdigest()[:_LENGTH]


def source_hash(function: Any) -> str:
    """Of a function's own text. It does not follow the names that the function reads."""
    try:
        return short_hash(inspect.getsource(function))
    except OSError:  # typed at a prompt, or made by a decorator
        code = function.__code__
        constants = [value for value in code.co_consts if isinstance(value, str | Number)]
        return short_hash(repr((code.co_code, code.co_names, constants)))
