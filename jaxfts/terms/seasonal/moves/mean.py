"""A non-centred move of the factors' means μ, for counts that say little about each season's β.

Given β or θ, μ can move only by a fraction of σ_η or σ_ε. Where the counts are sparse, as in a
trough of zeros, its posterior is far wider than that. So here β and θ shift with it.
"""

import jax.numpy as jnp

from jaxfts.compiling.fusion import fused
from jaxfts.model.observation.laplace import Laplace, accept_shifted
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision
from jaxfts.random.noise import Noise
from jaxfts.terms.seasonal.moves.seasons import Information
from jaxfts.terms.seasonal.weights.mean import Mean


@fused
def move_mean(
    noise: Noise, state: State, problem: Problem, laplace: Laplace, information: Information
) -> tuple[State, Laplace, Info]:
    """A Crank-Nicolson step on the shift's Gaussian under the Laplace approximation."""
    position, mean = state.position, problem.one(Mean)
    basis, prior = position["basis"], mean.precision(position)[0]
    gradient = laplace.gradient(basis).sum(axis=(0, 1)) - prior * position[mean.name]
    step = jnp.exp(state.tuning["mean_step"])
    shift = draw_from_precision(
        information.sum(axis=(0, 1)) + diagonal(prior),
        step * gradient,
        jnp.sqrt(step * (2 - step)) * noise.normal(gradient.shape),
    )
    changes = {mean.name: position[mean.name] + shift, "beta": position["beta"] + shift[None, None]}
    rise = jnp.tile(basis @ shift, problem.data.seasons)[None]
    state, laplace, acceptance = accept_shifted(noise, laplace, state, state.moved(changes), rise)
    return state, laplace, {"mean": acceptance}
