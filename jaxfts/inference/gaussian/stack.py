"""The Gaussian blocks of θ's mean, stacked into state-space models.

One stack holds what each place has of its own, and another what several places share. Given the
weights ξ and each block's variances, all of a stack can be drawn at once, or integrated out.
"""

from itertools import accumulate
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxfts.inference.gaussian.regression import regress, regressors
from jaxfts.model.blocks.cell_terms import Cells
from jaxfts.model.blocks.gaussian import Block, NoiseBlock, RegressionBlock, StateBlock
from jaxfts.model.parameters.parameter import Parameter, Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics.kalman import System, run_filter, smooth
from jaxfts.numerics.special import rsqrt
from jaxfts.random.noise import Noise

Kind = TypeVar("Kind", bound=Block)
Changes = dict[str, Array]  # of each block's values, by its name


class Collapsed(NamedTuple):
    """A state in which a stack's processes and white noises are integrated out.

    Their old values are still there, but are no draws from anything. This type keeps them from
    every step but the stack's own, of which ``update_stack`` gives a ``State`` back.
    """

    stale: State


class Stack(NamedTuple):
    """The blocks that have the same rows: one for each place, or one that several places share.

    Attributes:
        is_whole: whether it has the regressions and the seasonal blocks too. Without them they are
            held as they are, and the filter costs far less.
    """

    problem: Problem
    is_shared: bool
    is_whole: bool = True

    @classmethod
    def all(cls, problem: Problem) -> list["Stack"]:
        stacks = (cls(problem, is_shared) for is_shared in (False, True))
        return [each for each in stacks if any(x.needs_stack for x in each.blocks(Block))]

    @property
    def name(self) -> str:
        return "shared_trend" if self.is_shared else "trend"

    @property
    def rows(self) -> int:
        return 1 if self.is_shared else self.problem.data.places

    def blocks(self, kind: type[Kind]) -> list[Kind]:
        return [each for each in self.problem.all(kind) if self._holds(each)]

    def _holds(self, block: Block) -> bool:
        data = self.problem.data
        if (block.is_shared and data.places > 1) != self.is_shared:
            return False
        if isinstance(block, RegressionBlock):
            return self.is_whole and block.is_stacked(data)
        return self.is_whole or not (isinstance(block, StateBlock) and block.is_seasonal)

    @property
    def hyperparameters(self) -> list[Parameter]:
        """Those of its processes and white noises."""
        blocks = self._replace(is_whole=False).blocks(Block)
        return [each for block in blocks for each in block.hyperparameters()]

    def system(self, state: State) -> System:
        return self._summed([each.system(state, self.problem) for each in self.blocks(StateBlock)])

    def _summed(self, systems: list[System]) -> System:
        zeros = jnp.zeros_like(self.problem.data.counts[0])[:, None, None]
        return System.sum_of(systems) if systems else System(zeros[..., None], zeros, zeros)

    def observations(self, position: Position, weight: Array, slope: Array) -> tuple[Cells, Cells]:
        """From a Gaussian likelihood of each cell's mean, that of the stack's state: y, weight.

        A regression is left out of y, since it is its change that is drawn.
        """
        if self.is_shared:
            weight, slope = (each.sum(axis=0, keepdims=True) for each in (weight, slope))
        values = slope / jnp.where(weight > 0, weight, 1)
        for each in (*self.blocks(StateBlock), *self.blocks(NoiseBlock)):
            values += each.added(each.current(position, self.problem), position, self.problem.data)
        return values, weight

    def with_noise(self, position: Position, weight: Cells) -> Cells:
        """The weight once the white noises are integrated out."""
        variance = sum(x.variance(position, self.problem.data) for x in self.blocks(NoiseBlock))
        return weight / (1 + weight * variance)

    def draw(
        self, noise: Noise, state: State, values: Cells, weight: Cells, step: Array | None = None
    ) -> tuple[Changes, State]:
        """Each block's change to a draw from their conditional; and any regression's new prior.

        This is Durbin and Koopman's simulation smoother: the mean, given perturbed data. With a
        ``step`` for each row it is a Crank-Nicolson move, which needs a stack that is not whole.
        """
        position, problem, data = state.position, self.problem, self.problem.data
        states, noises = self.blocks(StateBlock), self.blocks(NoiseBlock)
        parts = [each.system(state, problem) for each in states]
        system, sizes = self._summed(parts), [each.loading.shape[1] for each in parts]
        step = jnp.ones_like(weight[:, :1]) if step is None else step[:, None]
        spread = jnp.sqrt(step * (2 - step))
        shapes = ((weight.shape[1], size, self.rows) for size in sizes)
        standard = [x.disturbances(noise, y, data) for x, y in zip(states, shapes, strict=True)]
        inputs = (
            jnp.sqrt(system.variance) * spread.T[None] * (jnp.hstack(standard) if states else 0)
        )
        variances = [each.variance(position, data) for each in noises]
        drawn = [spread * jnp.sqrt(x) * noise.normal(x.shape) for x in variances]
        jitter = spread * noise.normal(weight.shape) * rsqrt(jnp.where(weight > 0, weight, 1))
        columns = (step * values + jitter - sum(drawn)).T[:, None]
        if regressions := self.blocks(RegressionBlock):
            columns = jnp.hstack([columns, regressors(regressions, position, data, values)])
        filtered = run_filter(system, self.with_noise(position, weight).T, columns, inputs)

        errors, changes = filtered.errors[:, 0], Changes()
        if regressions:
            changes, state, fitted = regress(noise, state, problem, regressions, filtered)
            errors -= fitted
        smoothed, residuals = smooth(system, filtered, errors, inputs)
        for each, variance, own in zip(noises, variances, drawn, strict=True):
            changes[each.name] = (
                own + variance * residuals.T - step * each.current(position, problem)
            )
        for block, end, size in zip(states, accumulate(sizes), sizes, strict=True):
            new, old = (
                block.read(smoothed[:, end - size : end], position, data),
                block.current(position, problem),
            )
            changes[block.name] = new - (old if self.is_whole else step * old)
        return changes, state

    def shift(self, position: Position, changes: Changes) -> Cells:
        """What those changes add to θ's mean."""
        first, *rest = (
            x.added(changes[x.name], position, self.problem.data) for x in self.blocks(Block)
        )
        return sum(rest, first)

    def changed(self, position: Position, changes: Changes) -> Position:
        """The parameters after those changes. θ is not among them."""
        moved: Position = {}
        for each in self.blocks(Block):
            moved |= each.shifted(position | moved, changes[each.name])
        return moved
