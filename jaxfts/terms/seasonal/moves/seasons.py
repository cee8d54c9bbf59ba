"""Moves of each season's β, with θ shifted along; ``observation/laplace.py`` explains how."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.model.observation.laplace import Laplace, accept_shifted
from jaxfts.model.problem import Problem
from jaxfts.model.state import Arrays, Info, State
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision
from jaxfts.numerics.loops import scan
from jaxfts.numerics.solve import solve
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.shapes.basis import curves
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.season_effect import SeasonEffect
from jaxfts.terms.seasonal.weights.series import Series

Information = Float[Array, "P n K K"]


class _Turns(NamedTuple):
    """The seasons by their remainder on division by ``parts``, along a leading axis.

    The last season is repeated to make the parts equal.
    """

    seasons: int
    parts: int

    def split(self, values: Float[Array, "P n ..."]) -> Float[Array, "parts P share ..."]:
        if spare := -self.seasons % self.parts:
            values = jnp.concatenate([values, *[values[:, -1:]] * spare], axis=1)
        return jnp.moveaxis(values.reshape(len(values), -1, self.parts, *values.shape[2:]), 2, 0)

    def split_cells(self, cells: tuple[int, ...], values: Array) -> Array:
        """The same for values by cell, which have this shape. Any others serve every part."""
        if values.shape != cells:
            return jnp.stack([values] * self.parts)
        parts = self.split(values.reshape(len(values), self.seasons, -1))
        return parts.reshape(self.parts, len(values), -1)

    def join(self, parts: Float[Array, "parts P share ..."]) -> Float[Array, "P n ..."]:
        runs = jnp.moveaxis(parts, 0, 2)
        return runs.reshape(len(runs), -1, *runs.shape[3:])[:, : self.seasons]


@fused
def season_information(state: State, laplace: Laplace) -> Information:
    return laplace.cells.information(state.position["basis"])


@fused
def move_seasons(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, information: Information
) -> tuple[State, Laplace, Info]:
    """Each season's β given its neighbours, at once for all that lie further apart than the order.

    Unobserved cells play no part, so an open or missing season is drawn afresh in every sweep.
    Where the approximation is poor, a step below one keeps part of the old β (Crank-Nicolson).
    Where it is good, a step above one overshoots the conditional mean, which offsets the positive
    correlation that refusals and the other parameters leave in a forecast's draws.
    """
    position, data, own = state.position, problem.data, problem.one(Autoregression)
    basis, theta, before = position["basis"], position["theta"], own.errors(position, problem)
    transition = own.transition(position, data).weighted(state.tail_weights[own.name])
    gradient = laplace.gradient(basis)
    system = information + diagonal(transition.conditional_precision())
    step = jnp.exp(state.tuning["season_step"])[..., None]
    normal, uniform = noise.normal(gradient.shape), noise.uniform(gradient.shape[:2])

    turns = _Turns(data.seasons, own.order + 1)
    numbers = np.arange(turns.parts, dtype=np.int32)
    cells = jax.tree.map(partial(turns.split_cells, theta.shape), (theta, laplace))

    def part(total: Array, given: tuple[Any, ...]) -> tuple[Array, Arrays]:
        turn, (theta, laplace), system, step, normal, uniform = given
        weighted = transition.precision * transition.innovations(before + total)
        linear = gradient - weighted + transition.onward(weighted)
        linear = lax.select_n(turn, *turns.split(linear))
        change = draw_from_precision(system, step * linear, jnp.sqrt(step * (2 - step)) * normal)
        error = laplace.shifted(theta, curves(change, basis))[1].error
        gain = (error - laplace.error).reshape(*uniform.shape, -1)
        acceptance = probability(gain.sum(axis=2))
        taken = (uniform < acceptance)[..., None]
        error = jnp.where(taken, error.reshape(gain.shape), laplace.error.reshape(gain.shape))
        own = taken[None] & (turn == numbers)[:, None, None, None]
        return total + turns.join(jnp.where(own, change[None], 0)), (acceptance, error)

    given = numbers, cells, *map(turns.split, (system, step, normal, uniform))
    change, (acceptance, error) = scan(part, jnp.zeros_like(before), given)
    theta, moved = laplace.shifted(theta, curves(change, basis))
    moved = moved._replace(error=turns.join(error).reshape(theta.shape))
    state = state.moved({"beta": position["beta"] + change, "theta": theta})
    info = {"seasons": turns.join(acceptance)}
    if problem.all(SeasonEffect):
        state, moved, info["season_effect"] = move_open_effect(
            noise, state, problem, moved, information[:, -1]
        )
    return state, moved, info


def move_open_effect(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, information: Array
) -> tuple[State, Laplace, Array]:
    """The last season's shared effect, with every place's β following as far as its data let it.

    Given the places' β, many places pin the effect, though it is what a total's forecast turns on.
    """
    position, data, effect = state.position, problem.data, problem.one(SeasonEffect)

    def last_innovation(series: Series) -> tuple[Array, Array]:
        """Its precision, and its product with that."""
        transition = series.transition(position, data)
        precision = (transition.precision * state.tail_weights[series.name])[:, -1]
        return precision, precision * transition.innovations(series.errors(position, problem))[
            :, -1
        ]

    precision, weighted = last_innovation(problem.one(Autoregression))
    (shared_precision,), (shared_weighted,) = last_innovation(effect)
    prior = diagonal(precision)
    follow = solve(information + prior, prior)
    gradient = data.by_season(laplace.slope)[:, -1] @ position["basis"]
    system = diagonal(shared_precision) + (information @ follow).sum(axis=0)
    linear = (
        jnp.einsum("pk,pkj->j", gradient - weighted, follow) + weighted.sum(0) - shared_weighted
    )
    shift = draw_from_precision((system + system.T) / 2, linear, noise.normal(linear.shape))

    def last(cells: Array) -> Array:
        return cells[:, -data.points :]

    def with_last(whole: Array, end: Array) -> Array:
        return jnp.concatenate([whole[:, : -end.shape[1]], end], axis=1)

    # Only the open season's cells change, so only they are judged.
    ends = {"beta": position["beta"][:, -1:], "theta": last(position["theta"])}
    change, effects = (follow @ shift)[:, None], position[effect.name]
    present = state.replace(position=ends | {effect.name: effects})
    is_last = (np.arange(data.seasons) == data.seasons - 1)[:, None]
    proposal = present.moved(
        {"beta": ends["beta"] + change, effect.name: effects + is_last * shift[None]}
    )
    end, moved, acceptance = accept_shifted(
        noise, laplace.select(last), present, proposal, curves(change, position["basis"])
    )
    changes = end.position | {name: with_last(position[name], end.position[name]) for name in ends}
    slope, error = map(with_last, laplace[1:], moved[1:])
    return state.moved(changes), Laplace(laplace.cells, slope, error), acceptance
