"""A user's term, evaluated in the data's cells and in those of a forecast."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.data.calendars import weekday
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season, seasons_of
from jaxfts.model.interface import Cells
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.user.code import Code
from jaxfts.model.user.description import Absent
from jaxfts.model.user.priors import naming


def cells_of(seasons: Sequence[Season]) -> Cells:
    places, points = seasons[0].exposure.shape
    dates = np.stack([each.dates for each in seasons])[None]
    days = None if np.isnat(dates).all() else np.where(np.isnat(dates), 0, weekday(dates))
    numbers = np.array([each.number for each in seasons])[None, :, None]
    return Cells(np.arange(places)[:, None, None], numbers, np.arange(points)[None, None], days)


def padded_cells(inputs: Inputs) -> Cells:
    seasons = seasons_of(inputs.curves)
    return cells_of([seasons[0]] * inputs.padding + seasons)


def by_cell(values: Any, cells: Cells, what: str = "its") -> Array:
    """As (places or one, cells)."""
    values, shape = jnp.asarray(values), (cells.place.size, cells.season.size, cells.point.size)
    pairs = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > 3 or any(n not in (1, m) for n, m in pairs):
        raise ValueError(
            f"{what} shape is {values.shape}, which does not broadcast to (places, seasons, points)"
            f", here {shape}. Index with cells.place, cells.season and cells.point."
        )
    rows = len(values) if values.ndim == 3 else 1
    return jnp.broadcast_to(values, (rows, *shape[1:])).reshape(rows, -1) * 1.0


def for_each_draw(
    code: Code,
    method: str,
    function: Callable[[Position, Cells], Any],
    draws: Draws,
    season: Season,
) -> Any:
    """What a function of one value of the parameters gives in a season, with the draws' axes."""
    if isinstance(code.part, Absent):
        code.part.refuse()
    cells, lead = cells_of([season]), draws["sigma_eps"].shape[:-1]
    p = {k: np.reshape(draws[k], (math.prod(lead), *shape)) for k, shape in code.shapes.items()}
    with naming(code.part, method):
        check_indices(getattr(code.part, method), {k: x[0] for k, x in p.items()}, cells)
        each = jax.vmap(lambda p: function(p, cells), axis_size=math.prod(lead))
        found = each(jax.tree.map(jnp.asarray, p))
    return jax.tree.map(lambda x: np.reshape(np.asarray(x), (*lead, *x.shape[1:])), found)


def check_indices(method: Callable[..., Any], p: Draws, cells: Cells) -> None:
    """Past the end of an array JAX reads its last element in silence, where NumPy objects."""
    try:
        with np.errstate(all="ignore"):
            method(p, cells)
    except IndexError as error:
        raise IndexError(
            f"{error}, in season {cells.season.max()}. An array that it indexes must cover every "
            "cell, those of a forecast too."
        ) from error
    except (AttributeError, TypeError):  # it needs JAX's arrays, so this cannot be checked
        return
