"""Descriptions of data and callables, so that a study can tell whether it is the same study."""

import inspect
import os
from datetime import date
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.assembly import Model
from jaxfts.assembly.specification import is_preset, stored_fields, to_json
from jaxfts.data.curves import Curves
from jaxfts.data.hashing import short_hash, source_hash
from jaxfts.model import Priors

# Deep enough for a wrapper of a wrapper, and an end for objects that refer to themselves.
_MAX_DEPTH = 5
_CURVES_FIELDS = (
    "values", "exposure", "trials", "points", "seasons", "places", "predictors", "dates", "exists",
)  # fmt: skip


def digest(item: Curves | np.ndarray | str) -> str:
    """A short hash that is the same on every machine.

    The hash of `Curves` leaves out their releases, which a study drops when it cuts the data.
    """
    if isinstance(item, Curves):
        fields = _CURVES_FIELDS + (() if item.covariates is None else ("covariates",))
        fields += () if item.integer else ("integer",)
        item = " ".join(digest(np.asarray(getattr(item, name))) for name in fields)
    return short_hash(item if isinstance(item, str) else repr(item.tolist()))


def name_of(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def describe(item: Any, depth: int = _MAX_DEPTH) -> Any:
    """A JSON value that changes with a callable's source text and the values bound to it.

    It does not follow globals, or the functions that the callable calls.
    """
    if item is None or isinstance(item, str | Number | range | np.generic | date | os.PathLike):
        return str(item)
    if isinstance(item, Curves | np.ndarray):
        return digest(item)
    if depth == 0 or inspect.ismodule(item) or inspect.isclass(item):
        return name_of(item)
    if isinstance(item, pd.Series | pd.DataFrame):
        return digest(item.to_csv(lineterminator="\n"))
    if isinstance(item, xr.Dataset):
        return describe(dict(item.variables), depth)
    if hasattr(item, "__array__"):
        return digest(np.asarray(item))
    if isinstance(item, set | frozenset):
        return sorted((describe(value, depth - 1) for value in item), key=str)
    if isinstance(item, dict):
        return {str(key): describe(value, depth - 1) for key, value in item.items()}
    if isinstance(item, tuple | list):
        return [describe(value, depth - 1) for value in item]
    return describe(_parts(item), depth)


def _parts(item: Any) -> dict[str, Any]:
    if isinstance(item, partial):
        return {"function": item.func, "arguments": item.args, **item.keywords}
    if inspect.ismethod(item):
        return {"function": item.__func__, "object": item.__self__}
    if isinstance(item, Model) and not is_preset(item):
        return {"name": name_of(item), "json": digest(to_json(item))}
    if isinstance(item, Priors) and item.distributions:
        return _parts(Model(priors=item))
    if isinstance(item, Model | Priors):
        return {"name": name_of(item), **stored_fields(item)}
    if not inspect.isfunction(item):
        fields = dict(getattr(item, "__dict__", {}))
        if type(item).__module__.startswith("jaxfts.") and not fields.get("superchains"):
            fields.pop("superchains", None)  # an FTS in a stored study may predate this field
        return {"name": name_of(item), **fields}
    # The library's functions are known by name alone, so they can be edited or moved.
    if (item.__module__ or "").startswith("jaxfts."):
        return {"name": name_of(item)}
    return {
        "name": name_of(item),
        "source": source_hash(item),
        "defaults": (item.__defaults__, item.__kwdefaults__),
        # A list or dict in a closure is more often a log or a cache than a setting.
        "closure": {
            name: value
            for name, value in inspect.getclosurevars(item).nonlocals.items()
            if not isinstance(value, list | dict | set)
        },
    }
