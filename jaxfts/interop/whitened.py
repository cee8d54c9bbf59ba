"""The posterior as a NumPyro model on whitened coordinates, which refuses what it would get wrong.

Its sample sites are flat, and all of the density is one factor. That suits inference, but there is
no prior to draw from, and a parameter is a result of the sites and cannot be set.
"""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Normal

from jaxfts.interop.handlers import deterministic, is_within
from jaxfts.model.parameters.parameter import Position


class _Undrawable(Normal):
    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            "numpyro_model cannot be drawn from: its sample sites are whitened coordinates with no "
            "prior of their own. Make it with generative=True, or use jaxfts.simulate_prior."
        )


def whitened_model(
    shapes: Mapping[str, tuple[int, ...]],
    evaluate: Callable[[dict[str, Array]], tuple[Array, Position]],
    reported: list[str],
) -> Position:
    """``evaluate`` takes coordinates of these shapes to the log density and the parameters."""
    # A trace needs a normal draw to learn the shapes, or to start a chain. ``Predictive`` traces
    # too, but under a mask; it and a bare ``seed`` would take that draw for one from the model.
    start = Normal if is_within(handlers.trace) and numpyro.get_mask() is not False else _Undrawable
    free = {
        name: numpyro.sample(name, start().expand(shape).to_event().mask(False))
        for name, shape in shapes.items()
    }
    density, position = evaluate(free)
    numpyro.factor("jaxfts", density)
    for name in reported:
        deterministic(name, position[name])
    return position
