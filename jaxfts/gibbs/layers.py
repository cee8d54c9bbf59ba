"""With a trend, the Gaussian terms of θ's mean as two state-space models.

One layer holds what each place has of its own, and the other what several places share. Given the
tail weights and where the spikes are, all of a layer can be drawn at once, or integrated out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.gibbs.layer_means import Means, regress
from jaxfts.model.components.mean import Mean
from jaxfts.model.components.mean_season import MeanSeason
from jaxfts.model.components.place_means import PlaceMeans
from jaxfts.model.data import Data
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.process import Process, Recursion
from jaxfts.model.series import Series
from jaxfts.model.state import State
from jaxfts.model.terms import CellNoise, curves
from jaxfts.numerics.linear_algebra import diagonal
from jaxfts.numerics.special import rsqrt
from jaxfts.numerics.state_space import System, run_filter, smooth
from jaxfts.random.noise import Noise

Cells = Float[Array, "S cells"]


class Collapsed(NamedTuple):
    """A state in which a layer's processes and its spikes' sizes are integrated out.

    Their old values are still there, but are no draws from anything. This type keeps them from
    every step but ``update_layer``, which draws them afresh and so gives a ``State`` back.
    """

    stale: State


def companion(recursion: Recursion, weights: Cells, size: int) -> System:
    """A process with a state of its last so many values, of which the newest is observed."""
    first, second, variance = (each.T for each in recursion)
    units = np.eye(size, dtype=weights.dtype)
    lower = np.eye(size, k=-1, dtype=weights.dtype)
    top = first * units[None, 0] + second * lower[None, :, 0]
    return System(
        units[None, 0, :, None] * top[:, None] + lower[None],
        units[None, 0, :, None] * (variance / weights.T)[:, None],
        jnp.broadcast_to(units[0], top.shape),
    )


class Layer(NamedTuple):
    """Unless it is whole, its terms of β and its means are held as they are, at far less cost."""

    problem: Problem
    is_shared: bool
    is_whole: bool = True

    @classmethod
    def all(cls, problem: Problem) -> list["Layer"]:
        kinds = sorted({each.is_shared for each in problem.all(Process)})
        return [cls(problem, is_shared) for is_shared in kinds]

    @property
    def name(self) -> str:
        return "shared_trend" if self.is_shared else "trend"

    @property
    def processes(self) -> list[Process]:
        return [x for x in self.problem.all(Process) if x.is_shared == self.is_shared]

    @property
    def series(self) -> Series:
        return next(x for x in self.problem.all(Series) if x.is_shared == self.is_shared)

    @property
    def noises(self) -> list[CellNoise]:
        return [x for x in self.problem.all(CellNoise) if x.is_shared == self.is_shared]

    def system(self, state: State) -> System:
        """The processes, and the series of coefficients, which changes between seasons alone."""
        position, data = state.position, self.problem.data
        parts = [
            companion(each.recursion(position, data), state.tail_weights[each.name], each.order)
            for each in self.processes
        ]
        if not self.is_whole:
            return System.sum_of(parts)
        transition = self.series.transition(position, data)
        variance = 1 / (transition.precision * state.tail_weights[self.series.name])
        # The state has every factor's newest value, and then those of each earlier season.
        size = self.series.order * variance.shape[2]
        older = (0, 0), (0, size - variance.shape[2])
        steps = diagonal(transition.companion()).swapaxes(2, 3).reshape(-1, size, size)
        coefficients = System(
            _at_starts(steps, np.eye(size, dtype=steps.dtype)[None, None], data),
            _at_starts(jnp.pad(variance.transpose(1, 2, 0), (*older, (0, 0))), 0, data),
            jnp.tile(jnp.pad(position["basis"], older), (data.seasons, 1)),
        )
        return System.sum_of([*parts, coefficients])

    def observations(self, position: Position, weight: Array, slope: Array) -> tuple[Cells, Cells]:
        """From a Gaussian likelihood of each cell's mean, that of the layer's state: y, weight."""
        data = self.problem.data
        if self.is_shared:
            weight, slope = (each.sum(axis=0, keepdims=True) for each in (weight, slope))
        values = slope / jnp.where(weight > 0, weight, 1)
        if self.is_whole:
            values += curves(self.series.errors(position, self.problem), position["basis"])
        values += sum(each.share(position, data) for each in self.processes)
        return values + sum(each.normal(position, data)[0] for each in self.noises), weight

    def with_noise(self, position: Position, weight: Cells) -> Cells:
        """The weight once the spikes and report errors are integrated out."""
        variance = sum(each.normal(position, self.problem.data)[1] for each in self.noises)
        return weight / (1 + weight * variance)

    def means(self) -> Means:
        """The terms that do not change from season to season."""
        problem = self.problem
        if problem.data.places > 1 and not self.is_shared:
            return [problem.one(PlaceMeans)]
        return [problem.one(Mean), *problem.all(MeanSeason)]

    def draw(
        self,
        noise: Noise,
        state: State,
        values: Cells,
        weight: Cells,
        step: Array | None = None,
    ) -> Position:
        """The change of each of the layer's terms, to a draw from their Gaussian conditional.

        This is Durbin and Koopman's simulation smoother: the mean, given perturbed data. With a
        ``step`` for each row it is a Crank-Nicolson move, which needs a layer that is not whole.
        """
        position, data, system = state.position, self.problem.data, self.system(state)
        means = self.means() if self.is_whole else []
        step = jnp.ones_like(weight[:, :1]) if step is None else step[:, None]
        spread = jnp.sqrt(step * (2 - step))
        inputs = self._disturbances(noise, system) * spread.T[None]
        noises = [each.normal(position, data) for each in self.noises]
        drawn = [spread * jnp.sqrt(x) * noise.normal(x.shape) for _, x in noises]
        jitter = spread * noise.normal(weight.shape) * rsqrt(jnp.where(weight > 0, weight, 1))
        columns = (step * values + jitter - sum(drawn)).T[:, None]
        if means:
            shapes = [x.shapes if isinstance(x, MeanSeason) else position["basis"] for x in means]
            design = jnp.tile(jnp.hstack(shapes), (data.seasons, 1))[..., None]
            design = jnp.broadcast_to(design, (*design.shape[:2], len(weight)))
            plain = [values.T[:, None]] if isinstance(means[-1], MeanSeason) else []
            columns = jnp.hstack([columns, design, *plain])
        filtered = run_filter(system, self.with_noise(position, weight).T, columns, inputs)

        errors, changes = filtered.errors[:, 0], Position()
        if means:
            changes, fitted = regress(noise, state, means, filtered.errors, filtered.precision)
            errors -= fitted
        states, residuals = smooth(system, filtered, errors, inputs)
        for each, (old, variance), own in zip(self.noises, noises, drawn, strict=True):
            changes[each.name] = own + variance * residuals.T - step * old
        first = 0
        for process in self.processes:
            changes[process.name] = states[:, first].T - step * process.share(position, data)
            first += process.order
        if self.is_whole:
            new = states[:: data.points, first : first + position["beta"].shape[2]]
            new = new.transpose(2, 0, 1)
            changes[self.series.name] = new - self.series.errors(position, self.problem)
        return changes

    def shift(self, position: Position, changes: Position) -> Cells:
        """What those changes add to θ's mean."""
        shift = curves(self._of_beta(changes), position["basis"]) if self.is_whole else 0
        for season in (x for x in self.problem.all(MeanSeason) if x.name in changes):
            shift += season.share({season.name: changes[season.name][0]}, self.problem.data)
        names = [each.name for each in self.processes] + [each.name for each in self.noises]
        return sum((changes[name] for name in names), jnp.asarray(shift))

    def changed(self, position: Position, changes: Position) -> Position:
        """The parameters after those changes. θ is not among them."""
        moved: Position = {}
        for each in self.noises:
            moved |= each.shifted(position, changes[each.name])
        for name in [name for name in changes if name not in moved]:
            moved[name] = position[name] + changes[name].reshape(position[name].shape)
        if self.is_whole:
            moved["beta"] = position["beta"] + self._of_beta(changes)
        return moved

    def _of_beta(self, changes: Position) -> Float[Array, "S n K"]:
        return changes[self.series.name] + changes[self.means()[0].name][:, None]

    def _disturbances(self, noise: Noise, system: System) -> Array:
        """A draw of the state's noise, which most elements lack at most times."""
        (cells, size, rows), data, parts = system.variance.shape, self.problem.data, []
        for each in self.processes:
            parts.append(
                jnp.pad(noise.normal((cells, 1, rows)), ((0, 0), (0, each.order - 1), (0, 0)))
            )
        if factors := size - sum(each.order for each in self.processes):
            parts.append(_at_starts(noise.normal((data.seasons, factors, rows)), 0, data))
        return jnp.sqrt(system.variance) * jnp.hstack(parts)


def _at_starts(values: Array, otherwise: np.ndarray | float, data: Data) -> Array:
    """From an axis of seasons to one of cells, with each value at its season's first point."""
    is_first = (np.arange(data.points) == 0).reshape(1, -1, *[1] * (values.ndim - 1))
    return jnp.where(is_first, values[:, None], otherwise).reshape(-1, *values.shape[1:])
