"""A user's object as a constant of a compiled program."""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from jaxfts.data.hashing import short_hash
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.user import priors
from jaxfts.model.user.description import Absent, layout, name_of

# XLA can abort the process on other operations within a fusion.
_FUSIBLE = """
    abs add and atan broadcast_in_dim clamp compare concatenate constant convert cosine divide
    exponential exponential_minus_one floor is_finite lgamma log log_plus_one logistic maximum
    minimum multiply negate not or pad power reduce remainder reshape return rsqrt select sign sine
    slice sqrt square subtract tanh
"""


class Code:
    """Two are equal if they compute the same.

    That is judged from the traced program, which holds every number that the code read, so a
    changed attribute or global compiles afresh.

    Args:
        function: all that the sampler asks of the object but its priors. It takes the parameters
            and one more argument, whose shapes are those of ``example``.
    """

    def __init__(
        self,
        part: Any,
        places: int = 1,
        function: Callable[..., Any] = lambda p, given: None,
        example: Any = None,
    ) -> None:
        self.part, self.function, self._example, about = part, function, example, layout(part)
        self.by_place = about.get("by_place", [])
        self.shapes: dict[str, tuple[int, ...]] = {
            name: (places,) if name in self.by_place else tuple(shape)
            for name, shape in about["shapes"].items()
        }

    @cached_property
    def _program(self) -> str:
        if isinstance(self.part, Absent):
            return repr(self.part.description)

        def everything(p: Position, given: Any) -> Any:
            supports = {name: priors.Support(self.part, name) for name in p}
            maps = [supports[k].constrain(supports[k].unconstrain(x)) for k, x in p.items()]
            densities = [priors.log_density(self.part, k, x) for k, x in p.items()]
            return maps, densities, self.function(p, given)

        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            p = {name: jax.ShapeDtypeStruct(x, jnp.float64) for name, x in self.shapes.items()}
            return jax.jit(everything).lower(p, self._example).as_text()

    @cached_property
    def _digest(self) -> str:
        return short_hash(f"{self.shapes}{self._program}")

    @property
    def can_fuse(self) -> bool:
        """Whether it is all simple arithmetic."""
        return set(re.findall(r"(?:stablehlo|chlo)\.(\w+)", self._program)) <= set(_FUSIBLE.split())

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._digest == other._digest)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{name_of(self.part)} {self._digest}>"
