"""The coefficients β. What the other terms leave of each place's β is an autoregression, γ."""

from collections.abc import Sequence
from typing import Self

from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.shapes.basis import rough_weights
from jaxfts.terms.seasonal.weights.series import SeriesBlock, persistence_of
from jaxfts.terms.seasonal.weights.terms import CoefficientTerm, total_share

_START_JITTER = 0.1


class Autoregression(SeriesBlock):
    """Each place's own series. β moves in ``moves/coefficients.py`` and ``moves/seasons.py``."""

    name, persistence, scale = "beta", "phi", "sigma_eta"
    is_shared = False

    @classmethod
    def of(cls, inputs: Inputs, order: int) -> Self:
        return cls(**persistence_of(inputs, cls.persistence, order))

    def parameters(self) -> Sequence[Parameter]:
        beta = Parameter("beta", ("place", "season", "factor"), rotates=True)
        return [beta, *super().parameters()]

    def errors(self, position: Position, problem: Problem) -> Float[Array, "P n K"]:
        return position["beta"] - total_share(position, problem, CoefficientTerm)

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        beta = rough_weights(rough, position, problem)
        beta += _START_JITTER * noise.normal(beta.shape)
        return {"beta": beta} | super().start(noise, rough, position, problem)
