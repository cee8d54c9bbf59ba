"""Whether the unstable interfaces of JAX and XLA may be used."""

import os
from contextlib import AbstractContextManager
from contextvars import ContextVar

import jax
import jaxlib

from jaxfts.compiling.platform import setting

# XLA can abort the process on a hint that it does not expect, so only these versions get any.
# ``make test-oldest`` runs the first, and ``make test-newest`` the second.
TESTED_JAX = ("0.10.2", "0.12.1")
_PLAIN: ContextVar[bool] = ContextVar("plain", default=False)


def is_tested_jax() -> bool:
    return jax.__version__ == jaxlib.__version__ and jax.__version__ in TESTED_JAX


def is_switched_off() -> bool:
    return _PLAIN.get() or bool(os.environ.get("JAXFTS_NO_FUSION"))


def allows_unstable() -> bool:
    return is_tested_jax() and not is_switched_off()


def plainly() -> AbstractContextManager[None]:
    """Within this, only stable interfaces are used."""
    return setting(_PLAIN, True)
