"""The seasonal term's names, in a preset that does without the term.

Beside a full trend and a mean season it does no work. Programs still read its parameters from a
posterior, so they are there as constants, at the values that make the term zero.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx

from jaxfts.data.curves import Curves
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.parameters.parameter import Parameter
from jaxfts.model.parameters.priors import Constant
from jaxfts.model.problem import Component
from jaxfts.terms.seasonal.predictors.last_season import PARTS
from jaxfts.terms.seasonal.shapes.known import KnownBasis

_DIMS = {
    **dict.fromkeys(("sigma_eta", "phi", "mu"), ("factor",)),
    "beta": ("place", "season", "factor"),
}
_DIMS_WITH_PLACES = {
    **dict.fromkeys(("sigma_place", "phi_season", "sigma_season"), ("factor",)),
    "carry_over": ("part", "factor"),
    "place_mean": ("place", "factor"),
    "season_effect": ("season", "factor"),
}


def zero_season(inputs: Inputs) -> list[Component]:
    weights = ZeroWeights(inputs.priors.nu_max, has_places=inputs.places > 1)
    return [KnownBasis.of(inputs, "harmonics", None), weights]


class ZeroWeights(Component):
    """All are zero but ν, which is at its upper limit."""

    nu: Any
    has_places: bool = eqx.field(static=True)

    def sizes(self) -> dict[str, int]:
        return {"part": len(PARTS)} if self.has_places else {}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {dim: list(PARTS) for dim in self.sizes()}

    def parameters(self) -> Sequence[Parameter]:
        named = _DIMS | _DIMS_WITH_PLACES if self.has_places else _DIMS
        zeros = (Parameter.with_prior(name, Constant(0.0), dims) for name, dims in named.items())
        return [Parameter.with_prior("nu", Constant(self.nu)), *zeros]
