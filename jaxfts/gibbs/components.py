"""The steps that are each component's own."""

from jaxfts.compiling.fusion import fused
from jaxfts.gibbs.shrinkage import update_shrinkage
from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.laplace import Laplace
from jaxfts.model.observation import ObservationModel
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.model.terms import CellTerm, linear_predictor
from jaxfts.random.noise import Noise


@fused
def update_hyperparameters(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Each component's Gibbs steps, and then the gamma processes. This draws the weights ξ."""
    infos = []
    for update in (*(each.update for each in problem.components), update_shrinkage):
        state, info = update(noise, state, problem)
        infos.append(info)
    return state, combine(*infos)


@fused
def approximate(state: State, problem: Problem) -> Laplace:
    """The Laplace approximation at the chain's position."""
    position = state.position
    cells = problem.one(ObservationModel).expand(position, problem.data, state.tuning["anchor"])
    slope = cells.slope(linear_predictor(position, problem))
    return Laplace(cells, slope, cells.error(position["theta"]))


@fused
def move_cell_terms(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    infos = []
    for term in problem.all(CellTerm):
        state, laplace, info = term.move(noise, state, problem, laplace)
        infos.append(info)
    return state, laplace, combine(*infos)


@fused
def update_basis(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    if not problem.all(LearnedBasis):
        return state, {}
    return problem.one(LearnedBasis).draw_given_theta(noise, state, problem)


@fused
def move_basis(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    if not problem.all(LearnedBasis):
        return state, laplace, {}
    return problem.one(LearnedBasis).move(noise, state, laplace)
