"""A run's settings and what it has drawn so far. Nothing here imports JAX."""

from dataclasses import dataclass

import numpy as np

from jaxfts.assembly import Model
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model.inputs.scaling import Scaling

MAX_SWEEPS = 2**31 - 1  # sweeps are counted in 32 bits
_MAX_SEED = 2**64 - 1
_CHOICES = {"kernel": ("fast", "paper", "nuts"), "precision": ("float64", "float32")}


class SamplingError(RuntimeError):
    """A chain reached a value that is not finite, so its run has no result."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a posterior is sampled; ``jaxfts.fit`` describes each field."""

    chains: int = 4
    warmup: int = 500
    draws: int = 2000
    thin: int = 1
    seed: int = 0
    kernel: str = "fast"
    precision: str = "float64"
    superchains: int | None = None

    def __post_init__(self) -> None:
        least = {"chains": 1, "warmup": 0, "draws": 1, "thin": 1, "seed": 0}
        if self.superchains is not None:
            least["superchains"] = 2
        for name, smallest in least.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=smallest))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                listed = f"{', '.join(choices[:-1])} or {choices[-1]}"
                raise ValueError(f"{name} must be {listed}, not {value!r}.")
        if self.seed > _MAX_SEED:
            raise ValueError(f"seed must be below 2**64, not {self.seed}.")
        if self.sweeps > MAX_SWEEPS:
            raise ValueError(f"warmup + draws * thin must be below 2**31, not {self.sweeps}.")
        if self.superchains and (self.chains % self.superchains or self.chains == self.superchains):
            raise ValueError(
                f"superchains={self.superchains} must divide the {self.chains} chains into equal "
                "groups of two or more; change either."
            )

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin


def kept_after(settings: Settings, sweeps: int) -> int:
    """How many draws a chain has kept once it has made these many sweeps."""
    return max(sweeps - settings.warmup, 0) // settings.thin


@dataclass(frozen=True)
class Run:
    """One data set's chains, finished or not. Every array leads with an axis of chains.

    Attributes:
        draws: the kept parameters by their public names, (chain, draw, ...).
        stats: the kernel's statistics in the kept sweeps, (chain, draw).
        position: where each chain is, in the user's shapes but with effects in the sampler's units.
        tuning: the proposals' settings. Any that are missing are rebuilt.
        sweeps: how many each chain has made, warm-up included.
    """

    data: Curves
    model: Model
    settings: Settings
    scaling: Scaling
    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    position: dict[str, np.ndarray]
    tuning: dict[str, np.ndarray]
    sweeps: int
