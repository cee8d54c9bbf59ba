"""Gaussian blocks: values that add linearly to θ's mean, and are normal given the rest.

There are three kinds. ``inference/gaussian/`` stacks them, and draws them or integrates them out
together.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.blocks.cell_terms import Cells, CellTerm
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.seasons import Season
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.parameters.parameter import Draws, Parameter, Position
from jaxfts.model.problem import Component, Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.kalman import System
from jaxfts.random.noise import Noise

# From changes of a position to the log-likelihood of each row, with a stack integrated out.
Marginal = Callable[[Position], Array]


class Block(Component):
    """What the kinds have in common. Its values have a row for each place, or one for them all."""

    name: ClassVar[str]  # of the parameter that holds the values
    is_shared: ClassVar[bool]
    # Whether the stack is its only way to move. If no block of a stack needs it, there is none.
    needs_stack: ClassVar[bool] = False

    def hyperparameters(self) -> Sequence[Parameter]:
        """Those that move with the stack integrated out. Each has a prior of its own."""
        return ()

    def current(self, position: Position, problem: Problem) -> Array:
        """Its values, less their prior mean."""
        return jnp.atleast_2d(position[self.name])

    def added(self, values: Array, position: Position, data: Data) -> Cells:
        """What such values, or a change of them, add to θ's mean."""
        return values

    def shifted(self, position: Position, change: Array) -> Position:
        """Its parameters, once its values have changed by this much."""
        return {self.name: position[self.name] + change.reshape(position[self.name].shape)}

    def typical_size(self, position: Position, data: Data) -> Array:
        """Roughly its prior standard deviation in a cell, for a chart that takes it for noise."""
        raise NotImplementedError

    def dims(self) -> tuple[str, ...]:
        """Of values by cell."""
        return ("cell",) if self.is_shared else ("place", "cell")

    def in_season(self, draws: Draws, season: Season) -> np.ndarray:
        """Draws of values by cell, at all the points of one of the data's seasons."""
        values = draws[self.name][..., season.index, :]
        return values[..., None, :] if self.is_shared else values


class StateBlock(Block):
    """A block whose values are the state of a linear system, from cell to cell."""

    # Whether its state changes only between seasons. Such a state is large, so most steps hold it.
    is_seasonal: ClassVar[bool] = False

    def system(self, state: State, problem: Problem) -> System:
        raise NotImplementedError

    def disturbances(self, noise: Noise, shape: tuple[int, ...], data: Data) -> Array:
        """Standard normal variates in the shape of its system's variance, or zero where that is."""
        raise NotImplementedError

    def read(self, states: Float[Array, "cells d S"], position: Position, data: Data) -> Array:
        """Its values, from its system's states."""
        raise NotImplementedError

    def redraw_weights(
        self, noise: Noise, state: State, problem: Problem, cells: Expansion
    ) -> State:
        """Its own step of its weights ξ, with the stack integrated out under this likelihood."""
        return state

    def walk(
        self, noise: Noise, position: Position, problem: Problem, log_likelihood: Marginal
    ) -> tuple[Position, Info]:
        """Its own steps of any further parameters of its prior, with the stack integrated out."""
        return {}, {}


class RegressionBlock(Block):
    """A block whose values, (S, C), are independent coefficients of known columns."""

    # ν, if they are shared t variates, whose precisions are in proportion to their weights ξ.
    degrees: ClassVar[int | None] = None

    def columns(self, position: Position, data: Data) -> Float[Array, "cells C #P"]:
        raise NotImplementedError

    def precisions(self, state: State) -> Float[Array, "S C"]:
        """Of the coefficients' prior."""
        raise NotImplementedError

    def is_stacked(self, data: Data) -> bool:
        """A stack cannot hold shared coefficients of columns that differ by place."""
        return True

    def level(self, position: Position, problem: Problem) -> Float[Array, "1 C"] | None:
        """If it holds the level of θ's mean, the coefficients that raise that by about one."""
        return None


class CellRegression(RegressionBlock, CellTerm):
    """A regression that is a term by itself."""

    needs_stack = True

    def share(self, position: Position, data: Data) -> Cells:
        return self.added(position[self.name].reshape(-1, self.width), position, data)

    @property
    def width(self) -> int:
        """C."""
        raise NotImplementedError

    def current(self, position: Position, problem: Problem) -> Array:
        return position[self.name].reshape(-1, self.width)

    def standardised(self, state: State, problem: Problem) -> list[Array]:
        return [self.current(state.position, problem) * jnp.sqrt(self.precisions(state))]


class NoiseBlock(Block, CellTerm):
    """A block whose values are independent from cell to cell. Some may have a variance of zero."""

    in_curve = False

    def variance(self, position: Position, data: Data) -> Cells:
        raise NotImplementedError

    def share(self, position: Position, data: Data) -> Cells:
        return jnp.atleast_2d(position[self.name])

    def pooled(self, cells: Float[Array, "P cells"]) -> Cells:
        """Summed over the places that share a value."""
        return cells.sum(axis=0, keepdims=True) if self.is_shared else cells


def tiled(shapes: Any, data: Data) -> Float[Array, "cells C 1"]:
    """Columns that are the same in every season and place."""
    return jnp.tile(shapes, (data.seasons, 1))[..., None]
