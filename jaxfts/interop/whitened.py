"""The posterior as a NumPyro model on whitened coordinates, which refuses what it would get wrong.

Its sample sites are flat, and all of the density is one factor. That suits inference, but there is
no prior to draw from, and a parameter is a result of the sites and cannot be set.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NoReturn

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Normal
from numpyro.primitives import _PYRO_STACK  # NumPyro has no public list of the active handlers

from jaxfts.model.parameters import Position

# Of a variable's size, and in itself: generous, for draws that have been through float32.
_RELATIVE_ROUNDING, _ROUNDING = 1e-2, 1e-6


class _Undrawable(Normal):
    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            "numpyro_model cannot be drawn from: its sample sites are whitened coordinates with no "
            "prior of their own. Use jaxfts.simulate_prior for the prior, or give Predictive the "
            "samples of a run of MCMC."
        )


def whitened_model(
    shapes: Mapping[str, tuple[int, ...]],
    evaluate: Callable[[dict[str, Array]], tuple[Array, Position]],
    reported: list[str],
) -> Position:
    """``evaluate`` takes coordinates of these shapes to the log density and the parameters."""
    # A trace needs a normal draw to learn the shapes, or to start a chain. ``Predictive`` traces
    # too, but under a mask; it and a bare ``seed`` would take that draw for one from the model.
    is_traced = any(isinstance(handler, handlers.trace) for handler in _PYRO_STACK)
    start = Normal if is_traced and numpyro.get_mask() is not False else _Undrawable
    free = {
        name: numpyro.sample(name, start().expand(shape).to_event().mask(False))
        for name, shape in shapes.items()
    }
    density, position = evaluate(free)
    numpyro.factor("jaxfts", density)
    for name in reported:
        value = position[name]
        for given in numpyro.deterministic(name, value), *_conditioned(name):
            if given is not value:
                _require_equal(name, given, value)
    return position


def _conditioned(name: str) -> Iterator[Any]:
    """The values that handlers hold for a sample site of this name. They pass over any other."""
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.scope):
            name = f"{handler.prefix}{handler.divider}{name}"
        elif isinstance(handler, handlers.condition | handlers.do):
            site = {"type": "sample", "name": name, "value": None}
            given = handler.condition_fn(site) if handler.data is None else handler.data.get(name)
            if given is not None:
                yield given


def _require_equal(name: str, given: Any, value: Array) -> None:
    """A draw of MCMC holds the parameters beside their coordinates, and may be given back whole."""
    try:
        _compare(name, given, value)
    except jax.errors.TracerArrayConversionError:
        jax.debug.callback(partial(_compare, name), given, value)


def _compare(name: str, given: Any, value: Any) -> None:
    given, value = np.asarray(given), np.asarray(value)
    if (
        np.abs(given - value) > _RELATIVE_ROUNDING * np.abs(value).max(initial=0) + _ROUNDING
    ).any():
        raise ValueError(
            f"{name} cannot be set in numpyro_model, where it follows from the whitened sample "
            "sites. Fix r, sigma_eps, phi or nu with Model(fixed={...}), or narrow a prior with "
            "Priors."
        )
