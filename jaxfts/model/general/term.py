"""A user's ``Term`` as a component: a part of the curve, with any effect of its parameters."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.calendars import weekday
from jaxfts.data.curves import Curves
from jaxfts.model.data import Data
from jaxfts.model.general.component import Code, General
from jaxfts.model.general.description import Absent
from jaxfts.model.general.interface import Cells, Term
from jaxfts.model.general.priors import naming
from jaxfts.model.inputs import Inputs, Season, seasons_of
from jaxfts.model.parameters import Draws, Position
from jaxfts.model.problem import Problem
from jaxfts.model.terms import CellTerm


class GeneralTerm(General, CellTerm):
    """Attributes:
    calendar: each season's index and each cell's weekday, padding included. They are traced,
        so that data sets of other lengths share a compilation; but if the effect reads them
        with NumPy they are constants of its code, and this is None.
    """

    in_curve = True
    calendar: Any

    @classmethod
    def of_term(cls, term: Term, inputs: Inputs) -> Self:
        seasons = seasons_of(inputs.curves)
        cells = _cells([seasons[0]] * inputs.padding + seasons)
        calendar = cells.season, cells.weekday

        def constant(p: Position, _: Any) -> Array:
            return _effect(term, p, cells)

        def traced(p: Position, calendar: Any) -> Array:
            season, days = jax.tree.map(lambda x: x.astype(jnp.int32), calendar)
            return _effect(term, p, cells._replace(season=season, weekday=days))

        if not isinstance(term, Absent):
            code = Code(term, inputs.places, traced, calendar)
            p = {name: np.zeros(shape) for name, shape in code.shapes.items()}
            with suppress(ValueError), naming(term, "effect"):
                jax.eval_shape(traced, p, calendar)
                return cls(code, calendar)
        return cls(Code(term, inputs.places, constant, None), None)

    def share(self, position: Position, data: Data) -> Float[Array, "P cells"]:
        p = jax.tree.map(jnp.asarray, self.own(position))
        effect = self.code.function(p, self.calendar).astype(data.counts.dtype)
        return jnp.where(data.active_cells[None] > 0, effect.reshape(data.places, -1), 0)

    def check_start(self, problem: Problem, curves: Curves) -> None:
        start: Any = self.guess(np.zeros(0))
        with naming(self.code.part, "effect"):
            _check_indices(self.code.part, start, _cells(seasons_of(curves)))
            if not np.isfinite(self.share(start, problem.data)).all():
                raise ValueError(
                    "it is not finite at the priors' medians; check it for each cell, and narrow "
                    "each prior to the values that it can take."
                )

    def step(self, rng: np.random.Generator | None, draws: Draws, season: Season) -> np.ndarray:
        term, cells, lead = self.code.part, _cells([season]), draws["sigma_eps"].shape[:-1]
        if isinstance(term, Absent):
            term.refuse()
        count = int(np.prod(lead))
        p = {k: np.reshape(draws[k], (count, *shape)) for k, shape in self.code.shapes.items()}
        with naming(term, "effect"):
            _check_indices(term, {name: values[0] for name, values in p.items()}, cells)
            each = jax.vmap(partial(_effect, term, cells=cells), axis_size=count)
            effect = np.asarray(each(jax.tree.map(jnp.asarray, p)))
        return effect.reshape(*lead, len(season.exposure), -1)[..., season.exists]


def _cells(seasons: Sequence[Season]) -> Cells:
    places, points = seasons[0].exposure.shape
    dates = np.stack([each.dates for each in seasons])[None]
    days = None if np.isnat(dates).all() else np.where(np.isnat(dates), 0, weekday(dates))
    numbers = np.array([each.number for each in seasons])[None, :, None]
    return Cells(np.arange(places)[:, None, None], numbers, np.arange(points)[None, None], days)


def _effect(term: Term, p: Position, cells: Cells) -> Array:
    shape = cells.place.size, cells.season.size, cells.point.size
    with jax.numpy_rank_promotion("allow"):
        effect = jnp.asarray(term.effect(p, cells))
    if effect.ndim > 3 or any(
        n not in (1, m) for n, m in zip(effect.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"its shape is {effect.shape}, which does not broadcast to (places, seasons, points), "
            f"here {shape}. Index with cells.place, cells.season and cells.point."
        )
    return jnp.broadcast_to(effect, shape) * 1.0


def _check_indices(term: Term, p: Draws, cells: Cells) -> None:
    """Past the end of an array JAX reads its last element in silence, where NumPy objects."""
    try:
        with np.errstate(all="ignore"):
            term.effect(p, cells)
    except IndexError as error:
        raise IndexError(
            f"{error}, in season {cells.season.max()}. An array that it indexes must cover every "
            "cell, those of a forecast too."
        ) from error
    except (AttributeError, TypeError):  # it needs JAX's arrays, so this cannot be checked
        return
