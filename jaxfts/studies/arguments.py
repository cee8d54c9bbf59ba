"""Arguments that several kinds of study take."""

from collections.abc import Iterable
from typing import Any

from jaxfts.data.validation import whole_number
from jaxfts.memory import available_memory

_LEAST_BYTES = 1000  # the scores of one replicate take at least this much memory


def as_list(given: Any) -> list[Any]:
    """The values of an argument that takes one or several. A string is one value."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def checked_replicates(replicates: int) -> int:
    count = whole_number("replicates", replicates, least=1)
    if count > (most := available_memory() // _LEAST_BYTES):
        raise MemoryError(
            f"The scores of {count:,} replicates would not fit in the free memory: ask for fewer "
            f"than `replicates={most}`."
        )
    return count
