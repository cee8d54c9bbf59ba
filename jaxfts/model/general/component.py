"""What the components of a user's term and of a user's family have in common."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.data.hashing import short_hash
from jaxfts.model.general import priors
from jaxfts.model.general.description import Absent, layout, name_of
from jaxfts.model.parameters import Draws, Parameter, Position
from jaxfts.model.problem import Component, Problem, RoughFit
from jaxfts.random.noise import Noise

_START_SPREAD = 0.1  # on the unconstrained scale


class Code:
    """A user's object as a constant of a compiled program.

    Two are equal if they compute the same. That is judged from the traced program, which holds
    every number that the code read, so a changed attribute or global compiles afresh.

    Args:
        function: all that the sampler asks of the object but its priors. It takes the parameters
            and one more argument, whose shapes are those of ``example``.
    """

    def __init__(self, part: Any, places: int, function: Callable[..., Any], example: Any) -> None:
        self.part, self.function, self._example, about = part, function, example, layout(part)
        self.by_place = about.get("by_place", [])
        self.shapes: dict[str, tuple[int, ...]] = {
            name: (places,) if name in self.by_place else tuple(shape)
            for name, shape in about["shapes"].items()
        }

    @cached_property
    def _digest(self) -> str:
        if isinstance(self.part, Absent):
            return short_hash(repr(self.part.description))

        def everything(p: Position, given: Any) -> Any:
            free = {name: priors.Support(self.part, name).unconstrain(x) for name, x in p.items()}
            return free, priors.log_prior(self.part, p), self.function(p, given)

        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            p = {name: jax.ShapeDtypeStruct(x, jnp.float64) for name, x in self.shapes.items()}
            program = jax.jit(everything).lower(p, self._example).as_text()
        return short_hash(f"{self.shapes}{program}")

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{name_of(self.part)} {self._digest}>"


class General(Component):
    """A component that declares no structure. ``gibbs/general.py`` moves its parameters."""

    code: Code = eqx.field(static=True)

    def _dims(self, name: str) -> tuple[str, ...]:
        if name in self.code.by_place:
            return ("place",)
        return tuple(f"{name}_dim_{axis}" for axis in range(len(self.code.shapes[name])))

    def parameters(self) -> Sequence[Parameter]:
        part = self.code.part
        return [Parameter(x, self._dims(x), priors.Support(part, x)) for x in self.code.shapes]

    def sizes(self) -> dict[str, int]:
        own = (name for name in self.code.shapes if name not in self.code.by_place)
        return {d: n for x in own for d, n in zip(self._dims(x), self.code.shapes[x], strict=True)}

    def labels(self, curves: Curves) -> dict[str, Any]:
        return {dim: np.arange(size) for dim, size in self.sizes().items()}

    def own(self, values: Any) -> dict[str, Any]:
        return {name: values[name] for name in self.code.shapes}

    def log_prior(self, position: Position, problem: Problem) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return priors.log_prior(self.code.part, position)

    def draw_prior(
        self, rng: np.random.Generator, count: int, drawn: Draws, problem: Problem
    ) -> Draws:
        return priors.draw(self.code.part, self.code.shapes, int(rng.integers(2**31)), count)

    def guess(self, curves: np.ndarray) -> Draws:
        return priors.centre(self.code.part, self.code.shapes)

    def check_start(self, problem: Problem, curves: Curves) -> None:
        """Raise an error that names the class, if the density is not finite where chains start."""
        raise NotImplementedError

    def start(
        self, noise: Noise, rough: RoughFit, position: Position, problem: Problem
    ) -> Position:
        found = {}
        for name, _, support, *_ in self.parameters():
            free = support.unconstrain(jnp.asarray(rough.guesses[name]))
            found[name] = support.constrain(free + _START_SPREAD * noise.normal(free.shape))[0]
        return found
