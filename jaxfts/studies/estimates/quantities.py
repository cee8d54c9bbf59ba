"""The quantities that a study reads from a fit: names in its posterior, or functions of it."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from jaxfts.results.fit import Fit
from jaxfts.studies.arguments import as_list

Function = Callable[[Fit], Any]
Quantities = str | Iterable[str] | Mapping[str, Any]


def by_name(quantities: Quantities) -> dict[str, Any]:
    """What the user gave as ``quantities``, as a dict whose values are yet to be checked."""
    if not isinstance(quantities, Mapping):
        names = as_list(quantities)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(
                'quantities must be names in the posterior, such as ["r"], or a dict from your '
                "own names to those or to functions of a fit."
            )
        quantities = dict(zip(names, names, strict=True))
    if not quantities:
        raise ValueError('quantities is empty: give at least one, such as "sigma_eps".')
    return {str(name): each for name, each in quantities.items()}


def check_source(name: str, source: Any, known: Iterable[str]) -> None:
    if not isinstance(source, str) and not callable(source):
        raise TypeError(
            f"The quantity {name!r} must be a name in the posterior or a function of a fit, "
            f"not {type(source).__name__}."
        )
    if isinstance(source, str) and source not in known:
        raise ValueError(
            f"The posterior has no {source!r}. Choose from {', '.join(known)}, or give a function."
        )


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which quantity an error arose in."""
    try:
        yield
    except Exception as error:
        error.add_note(f"in the quantity {name!r}")
        raise


def as_draws(result: Any, fit: Fit) -> xr.DataArray:
    """A function's result as (chain, draw, ...). It may have thinned the draws."""
    chains = fit.posterior.sizes["chain"]
    if isinstance(result, xr.DataArray):
        if not {"chain", "draw"} <= set(result.dims):
            raise ValueError(
                f"A quantity must keep the dimensions chain and draw, but this has {result.dims}: "
                "return its draws, not a summary."
            )
        return result.transpose("chain", "draw", ...).astype(float)
    if isinstance(result, xr.Dataset):
        raise TypeError("This quantity must be an array of draws, not a Dataset.")
    values = np.asarray(result, dtype=float)
    if values.shape[:2] != (chains, fit.posterior.sizes["draw"]):
        raise ValueError(
            f"A quantity must be draws, (chain, draw, ...), not an array of shape {values.shape}."
        )
    others = [f"axis_{axis}" for axis in range(values.ndim - 2)]
    return xr.DataArray(values, dims=["chain", "draw", *others])


def elements(values: xr.DataArray) -> np.ndarray:
    """A name for each entry, such as "season 1990, factor 2", in the order of ``ravel``."""
    axes = [
        [f"{dim} {each:g}" if isinstance(each, float) else f"{dim} {each}" for each in labels]
        for dim in values.dims
        if dim not in ("chain", "draw")
        for labels in [values[dim].values.tolist()]
    ]
    # Interned, so that a thousand replicates share one copy of the text.
    return np.array([sys.intern(", ".join(parts)) for parts in product(*axes)], dtype=object)


def check_finite(values: np.ndarray, what: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"{what} must be finite, but NaN or infinity is there.")
