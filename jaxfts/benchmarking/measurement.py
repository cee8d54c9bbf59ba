"""What a sampler's run gave, and what it cost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

LEAST_DRAWS = 8  # of a chain: R-hat splits a lone chain into quarters


@dataclass(frozen=True)
class Measurement:
    """NaN is a cost that is not known."""

    draws: dict[str, np.ndarray]  # (chain, draw, ...), with "log_mean" among them
    seconds: float  # warm-up included, compiling not
    compile_seconds: float = math.nan
    peak_memory_gb: float = math.nan
    sampling_memory_gb: float = math.nan

    def __post_init__(self) -> None:
        if (length := self.draws["log_mean"].shape[1]) < LEAST_DRAWS:
            raise ValueError(f"a chain has {length} draws, and needs at least {LEAST_DRAWS}")
        for name, values in self.draws.items():
            if not np.isfinite(values).all():
                chain, draw = np.argwhere(~np.isfinite(values))[0][:2] + 1
                raise ValueError(f"{name} is not a finite number in draw {draw} of chain {chain}")
        if not 0 < self.seconds < math.inf:
            raise ValueError(f"the time must be a positive number of seconds, not {self.seconds}")


def stacked(chains: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """The chains, cut to the length of the shortest."""
    length = min(len(chain["log_mean"]) for chain in chains)
    return {name: np.stack([chain[name][:length] for chain in chains]) for name in chains[0]}
