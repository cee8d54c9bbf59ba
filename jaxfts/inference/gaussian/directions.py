"""A regression that no stack holds. Terms that could explain the same curves make way for it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.model.blocks.cell_terms import CellTerm, linear_predictor
from jaxfts.model.blocks.gaussian import CellRegression
from jaxfts.model.observation.laplace import Laplace, accept_shifted
from jaxfts.model.parameters.parameter import Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import walk
from jaxfts.random.noise import Noise

# Of each direction's precision. They may be dependent, as when a column is the same in every place.
_JITTER = 1e-4
_WALK = 5  # random-walk steps of a prior's scales
_REACH = 1.7  # their best length, for a log scale that one coefficient informs


@fused
def move_regressions(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    infos = []
    for term in (each for each in problem.all(CellRegression) if not each.is_stacked(problem.data)):
        state, laplace, acceptance = _move(noise, state, problem, laplace, term)
        infos.append({"covariates": acceptance[None]})
        state = _update_scales(noise, state, problem, term)
    return state, laplace, combine(*infos)


def _move(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, term: CellRegression
) -> tuple[State, Laplace, Array]:
    """A Gaussian proposal along a few directions for each column, with θ shifted along."""
    position = state.position
    directions, terms = _directions(position, problem, term)

    def effects(moved: Position) -> tuple[Array, Array]:
        """The standardised terms of the prior, and θ's mean. Both are linear in the directions."""
        parts = (x for each in terms for x in each.standardised(state.moved(moved), problem))
        mean = linear_predictor(position | moved, problem)
        return jnp.concatenate([part.ravel() for part in parts]), mean

    (present, _), slopes = jax.linearize(effects, {name: position[name] for name in directions})
    priors, shifts = jax.vmap(slopes)(directions)
    cells = shifts.reshape(len(shifts), -1)
    gram = _gram(priors, priors) + _gram(cells * laplace.cells.weight.ravel()[None], cells)
    gradient = (cells * laplace.slope.ravel()[None]).sum(axis=1)
    gradient -= (priors * present[None]).sum(axis=1)
    # This is the precision of an auxiliary observation of the present point.
    jitter = _JITTER * jnp.diagonal(gram) + _JITTER
    gradient += jnp.sqrt(jitter) * noise.normal(jitter.shape)
    sizes = draw_from_precision(gram + diagonal(jitter), gradient, noise.normal(jitter.shape))

    def along(values: Array) -> Array:
        return (sizes.reshape(-1, *[1] * (values.ndim - 1)) * values).sum(axis=0)

    proposal = state.moved({name: position[name] + along(x) for name, x in directions.items()})
    return accept_shifted(noise, laplace, state, proposal, along(shifts))


def _gram(left: Array, right: Array) -> Array:
    return (left[:, None] * right[None]).sum(axis=2)


def _directions(
    position: Position, problem: Problem, term: CellRegression
) -> tuple[Position, list[CellTerm]]:
    """For each column, its coefficient alone and each substitute; and the terms that move."""
    units = jnp.eye(term.width, dtype=position[term.name].dtype)
    columns = jax.vmap(lambda unit: term.added(unit[None], position, problem.data))(units)
    kinds, terms = [{term.name: units}], list[CellTerm]([term])
    for each in problem.all(CellTerm):
        if own := jax.vmap(partial(each.substitutes, position=position, problem=problem))(columns):
            kinds, terms = [*kinds, *own], [*terms, each]

    def stacked(name: str) -> Array:
        zeros = jnp.zeros((term.width, *position[name].shape), units.dtype)
        return jnp.concatenate([kind.get(name, zeros) for kind in kinds])

    return {name: stacked(name) for kind in kinds for name in kind}, terms


def _update_scales(noise: Noise, state: State, problem: Problem, term: CellRegression) -> State:
    """Given the coefficients, by random-walk steps."""
    if not term.hyperparameters():
        return state
    vector, values = (
        Unconstrained(term.hyperparameters(), state.position),
        term.current(state.position, problem),
    )

    def log_density(free: Array) -> Array:
        precision = term.precisions(state.moved(vector.named(free[0])))
        return vector.log_prior(free[0]) + (log(precision) - precision * values**2).sum(axis=1) / 2

    size = vector.start.size
    steps = _REACH / (term.width * size) ** 0.5 * noise.normal((_WALK, 1, size))
    free, _ = walk(log_density, vector.start[None], steps, noise.uniform((_WALK, 1)))
    return state.moved(vector.named(free[0]))
