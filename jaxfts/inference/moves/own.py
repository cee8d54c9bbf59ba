"""The moves that are each component's own, for all the components in turn.

``model/problem.py`` says what each is for.
"""

from collections.abc import Callable, Iterable
from functools import partial

from jaxfts.compiling.fusion import fused
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, combine
from jaxfts.random.noise import Noise

Step = Callable[[Noise, State, Problem], tuple[State, Info]]


def _in_turn(
    steps: Iterable[Step], noise: Noise, state: State, problem: Problem
) -> tuple[State, Info]:
    infos = []
    for step in steps:
        state, info = step(noise, state, problem)
        infos.append(info)
    return state, combine(*infos)


@fused
def jump(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    return _in_turn((each.jump for each in problem.components), noise, state, problem)


@fused
def update_hyperparameters(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """This draws the weights ξ."""
    return _in_turn((each.update for each in problem.components), noise, state, problem)


def update_shapes(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    return _in_turn((each.update_shapes for each in problem.components), noise, state, problem)


def update_weights(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    return _in_turn((each.update_weights for each in problem.components), noise, state, problem)


@fused
def approximate(state: State, problem: Problem) -> Laplace:
    """The Laplace approximation at the chain's position."""
    position = state.position
    cells = problem.one(ObservationModel).expand(position, problem.data, state.tuning["anchor"])
    slope = cells.slope(linear_predictor(position, problem))
    return Laplace(cells, slope, cells.error(position["theta"]))


@fused
def move_own(
    noise: Noise, state: State, problem: Problem, laplace: Laplace
) -> tuple[State, Laplace, Info]:
    infos = []
    for each in problem.components:
        state, laplace, info = each.move(noise, state, problem, laplace)
        infos.append(info)
    return state, laplace, combine(*infos)


def mix(noise: Noise, state: State, problem: Problem, laplace: Laplace) -> tuple[State, Info]:
    """At most one component has such moves, since they leave the approximation out of date."""
    steps = (partial(each.mix, laplace=laplace) for each in problem.components)
    return _in_turn(steps, noise, state, problem)
