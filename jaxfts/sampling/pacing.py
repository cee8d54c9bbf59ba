"""How many sweeps to ask of each compiled call, and which of them to record."""

import numpy as np

from jaxfts.sampling.run import Settings, kept_after

CHUNK_SECONDS = 0.25  # of sweeps in a call, so that Ctrl-C is prompt
_OVERHEADS = 12  # but a call's sweeps outlast its fixed cost by this factor,
_MOST_SECONDS = 10.0  # within reason
_FIRST_CELLS = 50_000  # the first sweeps cover about these many cells, some 10 ms of a core's work
_GROWTH = 32  # a short call times its sweeps poorly, so the next is at most this much longer


class Pace:
    """A call takes a fixed time, and a time for each sweep. This learns both, and sizes the next.

    Attributes:
        budget: the sweeps for the next call.
        is_settled: whether the budget is no longer held back by want of timings.
    """

    def __init__(self, idle_seconds: float, cells: int | None) -> None:
        """``cells`` are those of one call's sweep, or None if they don't bound its cost."""
        self.budget = max(_FIRST_CELLS // cells, 1) if cells else 1
        self.is_settled = False
        self._fixed, self._longest = idle_seconds, 0

    def observe(self, sweeps: int, seconds: float) -> None:
        self._fixed, self._longest = min(self._fixed, seconds), max(self._longest, sweeps)
        wanted = max(CHUNK_SECONDS, min(_OVERHEADS * self._fixed, _MOST_SECONDS))
        ideal = sweeps * wanted / max(seconds - self._fixed, 1e-6)
        self.is_settled = ideal <= _GROWTH * self._longest
        self.budget = max(int(min(ideal, _GROWTH * self._longest)), 1)


def plan_chunk(settings: Settings, done: int, budget: int, slots: int) -> np.ndarray:
    """The sweeps of each slot, ``budget`` at most in all. The leading slots end on kept draws."""
    draws = kept_after(settings, done) + 1 + np.arange(slots)
    ends = np.minimum(settings.warmup + draws * settings.thin, min(done + budget, settings.sweeps))
    return np.diff(ends, prepend=done).astype(np.int32)
