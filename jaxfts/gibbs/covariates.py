"""The covariates' effects δ, with the terms that could explain the same curves making way."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.model.components.autoregression import Autoregression
from jaxfts.model.components.covariates import Covariates
from jaxfts.model.components.mean import Mean
from jaxfts.model.laplace import Laplace, accept_shifted
from jaxfts.model.parameters import Position
from jaxfts.model.problem import Problem
from jaxfts.model.process import Process
from jaxfts.model.state import Info, State
from jaxfts.model.terms import Basis, CellTerm, curves
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision
from jaxfts.random.noise import Noise

_RIDGE = 1e-4  # relative; the directions may be dependent, as when a covariate is all shared


@fused
def move_covariates(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    """A Gaussian proposal along a few directions for each covariate, with θ shifted along."""
    if not problem.all(Covariates):
        return state, laplace, {}
    position, directions = state.position, _directions(state.position, problem)
    still = {name: jnp.zeros_like(x) for name, x in position.items()}

    def effects(direction: Position) -> tuple[Array, Array]:
        """On the standardised terms of the prior, and on θ's mean. Both are linear."""
        data, moved = problem.data, still | direction
        shift = curves(direction["beta"], position["basis"])
        terms = (each for each in problem.all(CellTerm) if each.in_curve)
        shift += sum(each.share(moved, data) for each in terms)
        return _standardised(moved, state, problem), shift

    priors, shifts = jax.vmap(effects)(directions)
    cells = shifts.reshape(len(shifts), -1)
    gram = _gram(priors, priors) + _gram(cells * laplace.cells.weight.ravel()[None], cells)
    gradient = (cells * laplace.slope.ravel()[None]).sum(axis=1)
    gradient -= (priors * _standardised(position, state, problem)[None]).sum(axis=1)
    # The ridge is the precision of an auxiliary observation of the present point.
    ridge = _RIDGE * jnp.diagonal(gram) + _RIDGE
    gradient += jnp.sqrt(ridge) * noise.normal(ridge.shape)
    sizes = draw_from_precision(gram + diagonal(ridge), gradient, noise.normal(ridge.shape))

    def along(values: Array) -> Array:
        return (sizes.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(axis=0)

    proposal = state.moved({name: position[name] + along(x) for name, x in directions.items()})
    state, laplace, acceptance = accept_shifted(noise, laplace, state, proposal, along(shifts))
    return state, laplace, {"covariates": acceptance}


def _gram(left: Array, right: Array) -> Array:
    return (left[:, None] * right[None]).sum(axis=2)


def _directions(position: Position, problem: Problem) -> Position:
    """For each covariate: its δ alone; each term that could take its place; and μ for its mean."""
    data, term = problem.data, problem.one(Covariates)
    design, count = term.design, len(term.units)
    common = design.mean(axis=1) if data.places > 1 else jnp.zeros_like(design[:, 0])
    beta = problem.one(Basis).project(
        design.reshape(count, data.places, data.seasons, -1), position
    )
    mean = beta.mean(axis=(1, 2))
    kinds = [
        {term.name: jnp.eye(count, dtype=design.dtype)},
        {"beta": beta - mean[:, None, None]},
        {"beta": jnp.broadcast_to(mean[:, None, None], beta.shape), "mu": mean},
        *(
            {x.name: common if x.is_shared else design - common[:, None]}
            for x in problem.all(Process)
        ),
    ]
    names = dict.fromkeys(name for kind in kinds for name in kind)

    def stacked(name: str) -> Array:
        zeros = jnp.zeros((count, *position[name].shape), design.dtype)
        return jnp.concatenate([kind.get(name, zeros) for kind in kinds])

    return {name: stacked(name) for name in names}


def _standardised(values: Position, state: State, problem: Problem) -> Array:
    """The terms of the prior that the directions change, each as a standard normal variate."""
    position, data, term = state.position, problem.data, problem.one(Covariates)
    own, mean = problem.one(Autoregression), problem.one(Mean)
    transition = own.transition(position, data)
    weight = data.active[None, :, None] * transition.precision * state.tail_weights[own.name]
    parts = [
        values[term.name] / term.scale,
        mean.values(values) * jnp.sqrt(mean.precision(position)),
        transition.innovations(own.errors(values, problem)) * jnp.sqrt(weight),
    ]
    for each in problem.all(Process):
        recursion = each.recursion(position, data)
        weight = data.active_cells[None] * state.tail_weights[each.name] / recursion.variance
        parts.append(recursion.innovations(each.share(values, data)) * jnp.sqrt(weight))
    return jnp.concatenate([part.ravel() for part in parts])
