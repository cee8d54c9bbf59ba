"""What a component is built from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model.hyperparameters import Priors
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.inputs.seasons import by_place
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.parameters.supports import Real


@dataclass(frozen=True)
class Inputs:
    """The data and the model's settings, in NumPy.

    Attributes:
        family: the class of the family's component.
        replaced: for each parameter whose prior the user replaced, a function from the values that
            the parameter can take to its new prior.
        padding: how many inactive seasons go before the data's own.
    """

    curves: Curves
    priors: Priors
    family: Any
    scaling: Scaling
    replaced: Mapping[str, Callable[[Real], Prior]]
    padding: int = 0

    def prior(self, name: str, default: Prior, limits: Real | None = None) -> Prior:
        """A parameter's prior. Another may reach the ``limits``, or else the default's own."""
        return self.replaced[name](limits or default.support) if name in self.replaced else default

    @property
    def places(self) -> int:
        return len(by_place(self.curves.values))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """([places,] seasons, columns) with places and padding, and zero for NaN."""
        return np.pad(np.nan_to_num(by_place(values)), ((0, 0), (self.padding, 0), (0, 0)))

    def cells(self, values: np.ndarray) -> np.ndarray:
        """([places,] seasons, points) as (places, cells)."""
        padded = self.padded(values)
        return padded.reshape(len(padded), -1)
