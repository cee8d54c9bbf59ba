"""Refusing a run whose results would not fit in memory, before anything compiles."""

import math

from jaxfts.memory import available_memory
from jaxfts.sampling.run import Settings

_COPIES = 3  # the draws, their labelled copy, and room to forecast from them


def check_memory(bytes_per_draw: int, settings: Settings) -> None:
    """Refuse a run whose results cannot fit. ``bytes_per_draw`` is for one chain of each fit."""
    free = available_memory()
    each = _COPIES * bytes_per_draw * settings.chains
    if each * settings.draws <= free:
        return
    cure = "use fewer chains or data sets"
    if fitting := free // each:
        thin = settings.thin * math.ceil(settings.draws / fitting)
        cure = f"`thin={thin}` with `draws={settings.draws * settings.thin // thin}` would fit"
    raise MemoryError(
        f"The results would need {each * settings.draws / 1e9:.3g} GB of memory, and "
        f"{free / 1e9:.3g} GB is free; {cure}."
    )
