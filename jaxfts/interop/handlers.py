"""What NumPyro's active handlers would do to a site, so that none is ignored in silence."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.primitives import _PYRO_STACK  # NumPyro has no public list of the active handlers

# Of a variable's size, and in itself: generous, for draws that have been through float32.
_RELATIVE_ROUNDING, _ROUNDING = 1e-2, 1e-6


def deterministic(name: str, value: Array) -> None:
    """A deterministic site that refuses another value, which NumPyro would take in silence."""
    for given in numpyro.deterministic(name, value), *held_values(name):
        if given is not value:
            _require_equal(name, given, value)


def is_within(kind: type) -> bool:
    return any(isinstance(handler, kind) for handler in _PYRO_STACK)


def held_values(name: str) -> Iterator[Any]:
    """The values that handlers hold for a sample site of this name. They pass over any other."""
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, handlers.scope):
            name = f"{handler.prefix}{handler.divider}{name}"
        elif isinstance(handler, handlers.condition | handlers.do):
            site = {"type": "sample", "name": name, "value": None}
            given = handler.condition_fn(site) if handler.data is None else handler.data.get(name)
            if given is not None:
                yield given
        elif isinstance(handler, handlers.substitute) and name in (handler.data or ()):
            yield handler.data[name]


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
            f"{name} cannot be set in numpyro_model, where it is no sample site. Make the model "
            "with generative=True, and leave the parameter out of Model(fixed={...})."
        )
