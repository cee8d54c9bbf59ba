"""The dispersion and the noise scale together. The data fix 1/r + σ_ε², and hardly its split."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfts.gibbs.families import COUNT_FAMILIES, log_normaliser
from jaxfts.gibbs.laplace import expand, expansion
from jaxfts.gibbs.observation import log_dispersion_prior, log_half_cauchy, update_noise_scale
from jaxfts.gibbs.state import Arrays, Data, Info, State, linear_predictor, per_place, probability
from jaxfts.random.fusing import one_kernel
from jaxfts.random.noise import Noise
from jaxfts.random.special import log

_DIRECTIONS = (0, 1, 0)  # along the ridge, across it, and along it again
# Steps have two modes, at ±0.95 of the step size, since tiny steps waste a likelihood evaluation.
_STEP_MODE, _STEP_SPREAD = 0.95, 0.31


@one_kernel
def update_ridge(noise: Noise, state: State, data: Data) -> tuple[State, Info]:
    """Random-walk moves of (r, σ_ε), holding θ's standardised residuals fixed."""
    if data.family not in COUNT_FAMILIES:
        return update_noise_scale(noise, state, data), {}
    family, mean = COUNT_FAMILIES[data.family], linear_predictor(state, data)
    residual = _refresh_residuals(noise, state, data, mean)

    def evaluate(position: Array) -> tuple[Array, Array]:
        """The log density of (log r, log σ_ε) given the residuals, and the θ that they imply."""
        dispersion = jnp.exp(position[0]) if family.learns_dispersion else state.dispersion
        scale = jnp.exp(position[1])
        local = expand(data, state.tuning.anchor, dispersion, scale)
        assert local.exact is not None
        standard = per_place(scale) * local.slope(mean) + jnp.sqrt(local.follow) * residual
        theta = mean + per_place(scale) * standard
        cells = local.exact.log_likelihood(theta) + (log(local.follow) - standard**2) / 2
        prior = log_half_cauchy(position[1], data.priors["noise_scale"])
        if family.learns_dispersion:
            cells += log_normaliser(data, dispersion)
            prior += log_dispersion_prior(position[0], data)
        return cells.sum(axis=1) + prior, theta

    def move(carry: Arrays, draw: Arrays) -> tuple[Arrays, Array]:
        position, density, theta = carry
        step, uniform = draw
        proposal = _shift(position, step) if family.learns_dispersion else position + step[::-1]
        new_density, new_theta = evaluate(proposal)
        acceptance = probability(new_density - density)
        taken = uniform < acceptance
        return (
            jnp.where(taken[None], proposal, position),
            jnp.where(taken, new_density, density),
            jnp.where(per_place(taken), new_theta, theta),
        ), acceptance

    # A first step of zero from a density of -inf evaluates the start, with no second copy of the
    # likelihood to compile.
    directions = _DIRECTIONS if family.learns_dispersion else _DIRECTIONS[:1]
    axes = jnp.array([[0, 0], *([1 - axis, axis] for axis in directions)], mean.dtype)
    shape = (len(axes), data.places)
    size = _STEP_SPREAD * noise.normal(shape) + jnp.sign(noise.uniform(shape) - 0.5) * _STEP_MODE
    steps = size[:, None] * axes[..., None] * jnp.exp(state.tuning.ridge_step)[None]
    position = log(jnp.stack([state.dispersion, state.noise_scale]))
    start: Arrays = position, jnp.full_like(state.dispersion, -jnp.inf), state.theta
    draws: Arrays = steps, noise.uniform(shape)
    (position, _, theta), acceptance = lax.scan(move, start, draws)

    state = state.replace(theta=theta, noise_scale=jnp.exp(position[1]))
    if family.learns_dispersion:
        state = state.replace(dispersion=jnp.exp(position[0]))
    return state, {"ridge": acceptance[1:3]}


def _shift(position: Array, step: Array) -> Array:
    """Step in log(rσ_ε²) and in log(1/r + σ_ε²). The Jacobian to (log r, log σ_ε) is constant."""
    share = position[0] + 2 * position[1] + step[0]
    total = jnp.logaddexp(-position[0], 2 * position[1]) + step[1]
    return jnp.stack([jax.nn.softplus(share) - total, (total - jax.nn.softplus(-share)) / 2])


def _refresh_residuals(noise: Noise, state: State, data: Data, mean: Array) -> Array:
    """θ standardised under the stand-in, after each cell is offered an independent draw from it.

    The Pólya-Gamma step moves θ slowly wherever Z and r differ much, and old residuals pin r.
    """
    local, scale = expansion(state, data), per_place(state.noise_scale)
    centre, spread = scale**2 * local.slope(mean), scale * jnp.sqrt(local.follow)
    fresh = noise.normal(mean.shape)
    gain = local.error(mean + centre + spread * fresh) - local.error(state.theta)
    taken = noise.uniform(mean.shape) < jnp.exp(gain)
    return jnp.where(taken, fresh, (state.theta - mean - centre) / spread)
