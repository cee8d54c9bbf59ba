"""A user's ``Term`` as a component: a part of the curve, with any effect of its parameters."""

from contextlib import suppress
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season, seasons_of
from jaxfts.model.interface import Cells, Term
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.problem import Problem
from jaxfts.model.user.cells import by_cell, cells_of, check_indices, for_each_draw, padded_cells
from jaxfts.model.user.code import Code
from jaxfts.model.user.component import UserComponent
from jaxfts.model.user.description import Absent
from jaxfts.model.user.priors import naming


class GeneralTerm(UserComponent, CellTerm):
    """A term that declares no structure. ``inference/moves/general.py`` moves its parameters.

    Attributes:
        calendar: each season's index and each cell's weekday, padding included. They are traced,
            so that data sets of other lengths share a compilation; but if the effect reads them
            with NumPy they are constants of its code, and this is None.
    """

    calendar: Any

    @classmethod
    def of(cls, term: Term, inputs: Inputs) -> Self:
        cells = padded_cells(inputs)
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
        return cls(Code(term, inputs.places, constant), None)

    def share(self, position: Position, data: Data) -> Float[Array, "S cells"]:
        effect = self.code.function(self.own(position), self.calendar).astype(data.counts.dtype)
        return jnp.where(data.active_cells[None] > 0, effect, 0)

    def check_start(self, problem: Problem, curves: Curves) -> None:
        start: Any = self.centre()
        with naming(self.code.part, "effect"):
            check_indices(self.code.part.effect, start, cells_of(seasons_of(curves)))
            if not np.isfinite(self.share(start, problem.data)).all():
                raise ValueError(
                    "it is not finite at the priors' medians; check it for each cell, and narrow "
                    "each prior to the values that it can take."
                )

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        effect = partial(_effect, self.code.part)
        return for_each_draw(self.code, "effect", effect, draws, season)[..., season.exists]


def _effect(term: Term, p: Position, cells: Cells) -> Array:
    with jax.numpy_rank_promotion("allow"):
        return by_cell(term.effect(p, cells), cells)
