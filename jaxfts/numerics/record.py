"""The base class of every pytree in the package."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx


class Record(eqx.Module):
    """An immutable pytree."""

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)
