"""The coefficients β. What the other terms leave of each place's β is an autoregression, γ."""

from collections.abc import Sequence
from typing import Any, Self

from jax import Array
from jaxtyping import Float

from jaxfts.model.inputs import Inputs
from jaxfts.model.parameters import Parameter, Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.series import Series, order_of
from jaxfts.model.terms import Basis, CoefficientTerm, total_share
from jaxfts.random.noise import Noise

_START_JITTER = 0.1


class Autoregression(Series):
    """β moves with the other terms; see ``gibbs/coefficients.py`` and ``gibbs/seasons.py``."""

    name, persistence, scale = "beta", "phi", "sigma_eta"
    is_shared = False

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        fields: dict[str, Any] = {"fixed": inputs.fixed("phi")} | order_of(inputs)
        return cls(inputs.priors.phi_a, inputs.priors.phi_b, **fields)

    def parameters(self) -> Sequence[Parameter]:
        beta = Parameter("beta", ("place", "season", "factor"), rotates=True)
        return [beta, *super().parameters()]

    def errors(self, position: Position, problem: Problem) -> Float[Array, "P n K"]:
        return position["beta"] - total_share(position, problem, CoefficientTerm)

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        beta = problem.one(Basis).project(rough.curves, position)
        beta += _START_JITTER * noise.normal(beta.shape)
        return {"beta": beta} | super().start(noise, rough, position, problem)
