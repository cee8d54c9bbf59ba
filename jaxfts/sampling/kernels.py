"""The MCMC kernels, as the driver sees them."""

import jax
from jax import Array

from jaxfts.inference.adaptation import initial_state
from jaxfts.inference.sweep import sweep
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.start import starting_position
from jaxfts.model.state import Info, State
from jaxfts.random.noise import with_noise


def init(key: Array, problem: Problem, rough: RoughFit, given: Position, kernel: str) -> State:
    """A chain's first state: at the values given, and otherwise near the rough fit."""
    with jax.default_matmul_precision("highest"):
        position = with_noise(
            key,
            lambda noise: starting_position(noise, problem, rough, given),
            problem.data.counts.dtype,
        )
        if kernel != "nuts":
            return initial_state(position, problem)
        from jaxfts.inference.nuts import coordinates
        from jaxfts.inference.nuts import kernel as nuts  # BlackJAX is slow to import

        return nuts.initial_state(position, problem, coordinates.guide_for(problem, rough, given))


def step(
    key: Array, state: State, problem: Problem, warmup: Array, kernel: str
) -> tuple[State, Info]:
    """One sweep or trajectory, with its statistics by their names in ``sample_stats``."""
    if kernel != "nuts":
        state, info = sweep(key, state, problem, warmup, kernel)
        return state, {f"accept_{move}": value for move, value in info.items()}
    from jaxfts.inference.nuts import kernel as nuts

    return nuts.step(key, state, problem, warmup)
