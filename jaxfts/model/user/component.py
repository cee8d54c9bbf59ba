"""A user's priors, and what the components of a user's term and family have in common."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.data.curves import Curves
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.parameters.supports import Real
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.model.user import priors
from jaxfts.model.user.code import Code
from jaxfts.model.user.description import Absent
from jaxfts.random.noise import Noise

_START_SPREAD = 0.1  # on the unconstrained scale
_QUARTILE_DRAWS = 200
_ENDS = {"lower": -1, "upper": 1}


class UserPrior(Prior):
    """One of the priors in a user's code."""

    source: Code = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def support(self) -> priors.Support:
        return priors.Support(self.source.part, self.name)

    def log_density(self, value: Array) -> Array:
        return priors.log_density(self.source.part, self.name, value)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return priors.draw(self.source.part, self.name, int(rng.integers(2**31)), shape)

    def distribution(self) -> Any:
        return self.source.part.priors()[self.name]

    def code(self) -> Code:
        return self.source


class Replacement(UserPrior):
    """A user's prior for a shipped parameter, whose usual start may lie far out in its tail."""

    @classmethod
    def within(cls, source: Code, name: str, limits: Real) -> Self:
        """An error, if the prior reaches beyond the values that the parameter can take."""
        if not isinstance(source.part, Absent):
            support = source.part.priors()[name].support
            low, high = (getattr(support, f"{x}_bound", s * np.inf) for x, s in _ENDS.items())
            if low < limits.low or high > limits.high:
                raise ValueError(
                    f"The prior of {name!r} reaches from {low:g} to {high:g}, but {name} must be "
                    f"{limits}; cut it, as NumPyro's TruncatedNormal does, or choose another."
                )
        return cls(source, name)

    def start(self, usual: Array, uniform: Any) -> Array:
        """Between its quartiles."""
        with jax.ensure_compile_time_eval():
            drawn = priors.draw(self.source.part, self.name, 0, (_QUARTILE_DRAWS,))
        low, high = np.quantile(drawn, [0.25, 0.75]).tolist()
        return low + (high - low) * uniform(usual.shape)


class UserComponent(Component):
    """A component whose parameters have the priors that a user's class gives."""

    code: Code = eqx.field(static=True)

    def _dims(self, name: str) -> tuple[str, ...]:
        if name in self.code.by_place:
            return ("place",)
        return tuple(f"{name}_dim_{axis}" for axis in range(len(self.code.shapes[name])))

    def declared(self) -> list[Parameter]:
        """The parameters in ``priors``."""
        code = self.code
        return [Parameter.with_prior(x, UserPrior(code, x), self._dims(x)) for x in code.shapes]

    def parameters(self) -> Sequence[Parameter]:
        return self.declared()

    def sizes(self) -> dict[str, int]:
        own = (name for name in self.code.shapes if name not in self.code.by_place)
        return {d: n for x in own for d, n in zip(self._dims(x), self.code.shapes[x], strict=True)}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {dim: np.arange(size) for dim, size in self.sizes().items()}

    def codes(self) -> list[Code]:
        return [self.code]

    def own(self, values: Any) -> dict[str, Any]:
        return {name: jnp.asarray(values[name]) for name in self.code.shapes}

    def centre(self) -> Draws:
        return priors.centre(self.code.part, self.code.shapes)

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        return self.centre()

    def check_start(self, problem: Problem, curves: Curves) -> None:
        """Raise an error that names the class, if the density is not finite where chains start."""
        raise NotImplementedError

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        found = {name: rough.guesses[name] for name in self.names()}
        for name, _, support, *_ in self.declared():
            free = support.unconstrain(jnp.asarray(found[name]))
            found[name] = support.constrain(free + _START_SPREAD * noise.normal(free.shape))[0]
        return found
