"""A user's ``Term`` that declares its structure, as a Gaussian block."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts import structure
from jaxfts.data.curves import Curves
from jaxfts.model.blocks.gaussian import Block, CellRegression, NoiseBlock
from jaxfts.model.blocks.process import Process
from jaxfts.model.blocks.transition import Transition
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.inputs.seasons import Season, seasons_of
from jaxfts.model.interface import Cells, Term, overrides
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.parameters.priors import Normal
from jaxfts.model.problem import Problem, Site
from jaxfts.model.state import State
from jaxfts.model.user.cells import by_cell, cells_of, check_indices, for_each_draw, padded_cells
from jaxfts.model.user.code import Code
from jaxfts.model.user.component import UserComponent
from jaxfts.model.user.description import Absent
from jaxfts.model.user.priors import Support, naming
from jaxfts.numerics.recursion import previous


class Outline(NamedTuple):
    """What a declaration says of its values, which a saved fit keeps."""

    kind: str
    name: str
    is_shared: bool
    size: int  # the order of an autoregression, or the columns of a regression


class DeclaredBlock(UserComponent, Block):
    """Its code gives the declaration's arrays that depend on the parameters: see ``_arrays``."""

    outline: Outline = eqx.field(static=True)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.outline.name

    @property
    def is_shared(self) -> bool:  # type: ignore[override]
        return self.outline.is_shared

    def hyperparameters(self) -> Sequence[Parameter]:
        return self.declared()

    def parameters(self) -> Sequence[Parameter]:
        return [Parameter(self.name, self.dims()), *self.declared()]

    def arrays(self, position: Position, dtype: Any) -> list[Array]:
        return [x.astype(dtype) for x in self.code.function(self.own(position), None)]

    def arrays_ahead(self, draws: Draws, season: Season) -> list[np.ndarray]:
        return for_each_draw(
            self.code, "structure", partial(_arrays, self.code.part), draws, season
        )

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        zeros = np.zeros((len(curves), curves[0].size))
        return self.centre() | {self.name: zeros[0] if self.is_shared else zeros}

    def check_start(self, problem: Problem, curves: Curves) -> None:
        start: Any = self.centre()
        with naming(self.code.part, "structure"):
            check_indices(self.code.part.structure, start, cells_of(seasons_of(curves)))
            arrays = self.arrays(start, float)
            if (
                not all(np.isfinite(x).all() for x in arrays)
                or min(x.min() for x in arrays[:2]) <= 0
            ):
                raise ValueError(
                    "at the priors' medians a number in it is not finite, or a scale is not "
                    "positive; narrow each prior to the values that it can take."
                )


class DeclaredProcess(DeclaredBlock, Process):
    @property
    def order(self) -> int:  # type: ignore[override]
        return self.outline.size

    def transition(self, position: Position, data: Data) -> Transition:
        scale, start, *coefficients = self.arrays(position, data.counts.dtype)
        follows = previous(data.active_cells[None], 1, self.order)
        shape = 1 if self.is_shared else data.places, follows.shape[1]
        variance = jnp.broadcast_to(jnp.where(follows > 0, scale, start) ** 2, shape)
        return Transition(tuple(each * follows for each in coefficients), variance)

    def ahead(
        self, draws: Draws, season: Season, present: dict[str, Any]
    ) -> tuple[Sequence[np.ndarray], np.ndarray]:
        scale, start, *coefficients = self.arrays_ahead(draws, season)
        follows = (np.arange(len(season.exists)) >= self.order) | (self.name in present)
        return [each * follows for each in coefficients], np.where(follows, scale, start)

    def typical_size(self, position: Position, data: Data) -> Array:
        return jnp.sqrt(self.transition(position, data).variance.mean())


class DeclaredNoise(DeclaredBlock, NoiseBlock):
    needs_stack = True

    def variance(self, position: Position, data: Data) -> Float[Array, "S cells"]:
        rows = 1 if self.is_shared else data.places
        (scale,) = self.arrays(position, data.counts.dtype)
        return jnp.broadcast_to(scale**2, (rows, scale.shape[1]))

    def typical_size(self, position: Position, data: Data) -> Array:
        return jnp.sqrt(self.variance(position, data).mean())

    def log_prior(self, position: Position, problem: Problem) -> Array:
        data, variance = problem.data, self.variance(position, problem.data)
        cells = jnp.log(variance) + self.share(position, data) ** 2 / variance
        return super().log_prior(position, problem) - (data.active_cells[None] * cells).sum() / 2

    def sample_seasons(self, site: Site, position: Position, problem: Problem) -> None:
        scale = jnp.sqrt(self.variance(position, problem.data))
        site(self.name, Normal(0.0, scale[0] if self.is_shared else scale))

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        if not season.is_new:
            return self.in_season(draws, season)[..., season.exists]
        assert rng is not None
        scale = self.arrays_ahead(draws, season)[0][..., season.exists]
        rows = 1 if self.is_shared else len(season.exposure)
        return scale * rng.standard_normal((*scale.shape[:-2], rows, scale.shape[-1]))


class DeclaredRegression(DeclaredBlock, CellRegression):
    design: Float[Array, "C #P cells"]

    @property
    def width(self) -> int:
        return self.outline.size

    def dims(self) -> tuple[str, ...]:
        return (*(() if self.is_shared else ("place",)), f"{self.name}_dim_0")

    def sizes(self) -> dict[str, int]:
        return super().sizes() | {self.dims()[-1]: self.width}

    def is_stacked(self, data: Data) -> bool:
        return not self.is_shared or self.design.shape[1] == 1

    def columns(self, position: Position, data: Data) -> Float[Array, "cells C #P"]:
        return jnp.transpose(self.design, (2, 0, 1))

    def added(self, values: Array, position: Position, data: Data) -> Float[Array, "S cells"]:
        return (values.T[..., None] * self.design).sum(axis=0)

    def precisions(self, state: State) -> Float[Array, "S C"]:
        values = state.position[self.name].reshape(-1, self.width)
        return jnp.broadcast_to(self.arrays(state.position, values.dtype)[0] ** -2, values.shape)

    def log_prior(self, position: Position, problem: Problem) -> Array:
        precision = self.precisions(State(position, {}, jnp.int32(0)))
        density = jnp.log(precision) - precision * self.current(position, problem) ** 2
        return super().log_prior(position, problem) + density.sum() / 2

    def sample(self, site: Site, drawn: dict[str, Any], problem: Problem) -> None:
        super().sample(site, drawn, problem)
        lead = drawn["sigma_eps"].shape[:-1]

        def scales(p: Position) -> Array:
            (scale,) = self.code.function(p, None)
            return scale if self.is_shared else scale[None]

        if not lead:
            site(self.name, Normal(0.0, scales(self.own(drawn))))
            return
        with naming(self.code.part, "structure"):
            scale = np.asarray(jax.vmap(scales, axis_size=lead[0])(self.own(drawn)))
        site(self.name, Normal(0.0, scale))

    def guess(self, curves: np.ndarray, problem: Problem) -> Draws:
        shape = (self.width,) if self.is_shared else (len(curves), self.width)
        return self.centre() | {self.name: np.zeros(shape)}

    def step(
        self, rng: np.random.Generator | None, draws: Draws, season: Season, present: dict[str, Any]
    ) -> np.ndarray:
        values = draws[self.name][..., None, :] if self.is_shared else draws[self.name]
        design = _design(self.code, cells_of([season]))[..., season.exists]
        return np.einsum("...sc,cst->...st", values, design)


def declared_block(term: Term, inputs: Inputs) -> DeclaredBlock:
    cells = padded_cells(inputs)
    code = Code(term, inputs.places, lambda p, _: _arrays(term, p, cells))
    outline = Outline(*term.outline) if isinstance(term, Absent) else _outline(code, cells)
    if outline.kind != "Regression":
        return (DeclaredNoise if outline.kind == "WhiteNoise" else DeclaredProcess)(code, outline)
    design = np.zeros((outline.size, 1, 0)) if isinstance(term, Absent) else _design(code, cells)
    design[..., : inputs.padding * cells.point.size] = 0
    return DeclaredRegression(code, outline, design)  # type: ignore[arg-type]


def _declared(code: Code, cells: Cells, free: float = 0.0) -> Any:
    """The declaration, with each parameter at this value on its unconstrained scale."""
    p = {}
    for name, shape in code.shapes.items():
        support = Support(code.part, name)
        shape = jax.eval_shape(support.unconstrain, jnp.zeros(shape)).shape
        p[name] = support.constrain(jnp.full(shape, free))[0]
    return code.part.structure(p, cells)


def _outline(code: Code, cells: Cells) -> Outline:
    with naming(code.part, "structure"):
        if overrides(code.part, "effect"):
            raise TypeError("the term has an effect as well; make two terms of them.")
        match found := _declared(code, cells):
            case structure.Autoregression():
                size = len(found.coefficients)
                if not 0 < size <= cells.point.size:
                    raise ValueError(f"give from 1 to {cells.point.size} coefficients, not {size}.")
            case structure.Regression():
                size = np.shape(found.design)[-1]
                if not np.array_equal(found.design, _declared(code, cells, 0.5).design, True):
                    raise ValueError("its design depends on p; give the term an effect instead.")
            case structure.WhiteNoise():
                size = 0
            case _:
                raise TypeError(
                    f"it gives a {type(found).__name__}; return an Autoregression, a Regression or "
                    "a WhiteNoise from jaxfts.structure."
                )
        if not (isinstance(found.name, str) and found.name.isidentifier()):
            raise ValueError(f"{found.name!r} is no name; use letters, digits and underscores.")
    return Outline(type(found).__name__, found.name, bool(found.shared), size)


def _arrays(term: Term, p: Position, cells: Cells) -> list[Array]:
    """Its scales, and then any coefficients. Those that may vary by cell are (#S, cells)."""
    with jax.numpy_rank_promotion("allow"):
        found = term.structure(p, cells)
    if isinstance(found, structure.Regression):
        return [jnp.broadcast_to(jnp.asarray(found.scale) * 1.0, np.shape(found.design)[-1:])]
    given = [found.scale]
    if isinstance(found, structure.Autoregression):
        given += [found.start, *found.coefficients]
    arrays = [by_cell(each, cells, "an array's") for each in given]
    if found.shared and any(len(each) > 1 for each in arrays):
        raise ValueError("it is shared by the places, so its numbers cannot differ by place.")
    return arrays


def _design(code: Code, cells: Cells) -> np.ndarray:
    """(columns, #P, cells)."""
    if isinstance(code.part, Absent):
        code.part.refuse()
    with naming(code.part, "structure"):
        columns = np.moveaxis(np.asarray(_declared(code, cells).design, float), -1, 0)
        design = np.array([by_cell(each, cells, "a column's") for each in columns])
        if not np.isfinite(design).all():
            raise ValueError("its design is not finite in every cell, those of a forecast too.")
    return design[:, :1] if (design == design[:, :1]).all() else design
