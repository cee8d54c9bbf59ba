"""The dispersion and the noise scale together.

The data fix 1/r + σ_ε², and hardly its split, so the posterior of the two is a narrow ridge.
"""

import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.inference.gaussian.stack import Stack
from jaxfts.inference.moves.observation import update_noise_scale, update_theta
from jaxfts.inference.moves.transport import Transport, refresh_residuals, transport
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.blocks.gaussian import RegressionBlock
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.loops import scan
from jaxfts.random.metropolis import probability, two_modes
from jaxfts.random.noise import Noise

_Chain = tuple[Array, Array, Array]  # (log r, log σ_ε), θ, and the log density less a constant


@fused
def update_ridge(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Random-walk moves of (r, σ_ε): one along the ridge, and one across it.

    θ follows with its residuals held fixed, and the level with exp(μ + σ_ε²/2) held fixed. Every
    unobserved cell's θ is drawn afresh. If the model fixes one of the two, the move across
    the ridge changes the other alone.
    """
    family, position, data = problem.one(ObservationModel), state.position, problem.data
    if family.observes_theta:
        state, info = update_noise_scale(noise, state, problem)
        return update_theta(noise, state, problem), info
    dispersed, noisy = family.dispersion_prior(), "sigma_eps" not in problem.fixed()
    mean, (term, lift) = linear_predictor(position, problem), level_of(position, problem)
    level, precision = term.current(position, problem), term.precisions(state)
    lifted = term.added(lift, position, data)

    def named(point: Array) -> Position:
        scale = jnp.exp(point[1]) if noisy else position["sigma_eps"]
        return {"sigma_eps": scale} | ({"r": jnp.exp(point[0])} if dispersed else {})

    def rise(scale: Array) -> Array:
        return (position["sigma_eps"] ** 2 - scale**2)[:, None] / 2

    def at(point: Array) -> tuple[Transport, Array | float, Array]:
        """The map from residuals to θ; and the log density's terms without θ, by cell and place."""
        moved = position | named(point)
        exact, scale = family.likelihood(moved, data), moved["sigma_eps"]
        density = problem.one(Residual).prior.log_density_of_log(point[1])
        density -= (precision * (level + rise(scale) * lift) ** 2).sum(axis=1) / 2
        if dispersed:
            density += dispersed.log_density_of_log(point[0])
        shifted = mean + rise(scale) * lifted
        cells = transport(exact, state.tuning["anchor"], shifted, cell_scales(moved))
        return cells, family.log_normaliser(moved, data), density

    # Where r is fixed there is no ridge to go along, and any value can stand in its place.
    point = jnp.log(jnp.stack([position["r" if dispersed else "sigma_eps"], position["sigma_eps"]]))
    cells, normaliser, density = at(point)
    residual, theta, weight = refresh_residuals(noise, cells, position["theta"])
    if not (dispersed or noisy):
        return state.moved({"theta": theta}), {}
    weight += normaliser

    def move(now: _Chain, drawn: tuple[Array, Array]) -> tuple[_Chain, Array]:
        (point, theta, density), (step, uniform) = now, drawn
        proposal, log_jacobian = _polar_step(point, step)
        cells, normaliser, new_density = at(proposal)
        new_theta, new_weight = cells.at(residual)
        # Cell by cell, since the sums of these three are too large for float32 to subtract.
        new_density += (new_weight + normaliser - weight).sum(axis=1)
        acceptance = probability(log_jacobian + new_density - density)
        taken = uniform < acceptance
        point = jnp.where(taken[None], proposal, point)
        theta = jnp.where(taken[:, None], new_theta, theta)
        return (point, theta, jnp.where(taken, new_density, density)), acceptance

    log_step = state.tuning["ridge_step"]
    shape = log_step.shape
    size = two_modes(noise.normal(shape), noise.uniform(shape))
    steps = jnp.eye(2, dtype=size.dtype)[..., None] * (size * jnp.exp(log_step))[None]
    first = 0 if dispersed and noisy else 1
    drawn = steps[first:], noise.uniform(shape)[first:]
    (point, theta, _), acceptance = scan(move, (point, theta, density), drawn)

    changes = named(point) | {"theta": theta}
    changes |= term.shifted(position, rise(changes["sigma_eps"]) * lift)
    return state.moved(changes), {"ridge": acceptance}


def level_of(position: Position, problem: Problem) -> tuple[RegressionBlock, Array]:
    """The block that holds each place's level, and its coefficients that raise that by about one.

    A mean count is not exp(μ + σ_ε²/2) where there are trials, so nothing is raised there.
    """
    for each in Stack(problem, is_shared=False).blocks(RegressionBlock):
        if (lift := each.level(position, problem)) is not None:
            return each, lift * (not problem.one(ObservationModel).uses_trials)
    raise AssertionError("every model has a level")


def _polar_step(point: Array, step: Array) -> tuple[Array, Array]:
    """Turn the point (r^-½, σ_ε) and stretch it. Returns its new place, and the log Jacobian."""
    count, own = jnp.exp(-point[0] / 2), jnp.exp(point[1])
    cos, sin = jnp.cos(step[0]), jnp.sin(step[0])
    turned = jnp.log(jnp.abs(jnp.stack([cos * count - sin * own, sin * count + cos * own])))
    proposal = jnp.stack([-2 * (turned[0] + step[1]), turned[1] + step[1]])
    return proposal, point[1] - point[0] / 2 - turned.sum(axis=0)
