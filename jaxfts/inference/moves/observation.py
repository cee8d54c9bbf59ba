"""Steps 1 to 4 of the paper's section 3, which turn counts into a Gaussian θ; and σ_ε."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfts.compiling.fusion import fused, stored
from jaxfts.compiling.platform import on_gpu
from jaxfts.inference.moves.transport import refresh_residuals, transport
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.observation.likelihood import Likelihood, Logistic
from jaxfts.model.observation.noise_scale import cell_scales, cell_volatility
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State
from jaxfts.random import _polya_gamma as polya_gamma
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise, nth_key, with_noise
from jaxfts.random.slice import slice_step

_IMPUTATION_BLOCK = 128  # cells imputed at a time, so that the cost follows the number missing
_PARTS = 8  # the fast kernel gives a cell its Pólya-Gamma step in one sweep of these many
_LOG_SCALE_WIDTH = 1.0  # the slice bracket for log r and log σ_ε: ample from a dozen cells up


def impute_counts(noise: Noise, state: State, problem: Problem) -> Problem:
    """Step 1: Z | θ, r in each unobserved cell, for a family that can draw its counts."""
    family, data, position = problem.one(ObservationModel), problem.data, state.position
    if not family.can_impute:
        return problem
    trials = data.counts if data.trials is None else data.trials
    by_place = {name: position[name] for name in ("sigma_eps", *family.names())}

    def draw(noise: Noise, cells: Array) -> Array | None:
        given = jax.tree.map(lambda x: x[cells // data.counts[0].size], by_place)
        given["theta"] = position["theta"].ravel()[cells]
        return fused(family.impute)(noise, given, trials.ravel()[cells])

    def fill(block: Array, counts: Array) -> Array:
        cells = lax.dynamic_slice(data.gaps, (block * size,), (size,))
        drawn = with_noise(nth_key(key, block), lambda noise: draw(noise, cells), noise.dtype)
        return counts.at[cells].set(drawn, unique_indices=True)

    if on_gpu():  # where the host would have to be told how many blocks there are
        drawn = draw(noise, jnp.arange(data.counts.size, dtype=jnp.int32))
        assert drawn is not None
    else:
        key, size = noise.key(), min(_IMPUTATION_BLOCK, len(data.gaps))
        missing = jnp.sum(data.active_cells[None] > data.observed, dtype=jnp.int32)
        drawn = lax.fori_loop(jnp.int32(0), -(-missing // size), fill, data.counts.ravel())
    counts = jnp.where(data.observed > 0, data.counts, drawn.reshape(data.counts.shape))
    return problem.replace(data=data.completed(counts))


@fused
def update_dispersion(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Step 2: r | Z, θ, by slice sampling."""
    family, position = problem.one(ObservationModel), state.position
    if (prior := family.dispersion_prior()) is None:
        return state, {}

    def log_density(log_dispersion: Array) -> Array:
        cells = family.log_likelihood(position | {"r": jnp.exp(log_dispersion)}, problem.data)
        return cells.sum(axis=1) + prior.log_density_of_log(log_dispersion)

    drawn, found = slice_step(noise, log_density, jnp.log(position["r"]), _LOG_SCALE_WIDTH)
    return state.moved({"r": jnp.exp(drawn)}), {"slice": found}


@fused
def update_theta(noise: Noise, state: State, problem: Problem) -> State:
    """Steps 3 and 4: ω ~ PG(Z + r, θ - log r), and then θ | ω, Z, which is Gaussian.

    An unobserved cell has ω = 0, so its θ comes from N(μ, σ_ε²). A family with no Pólya-Gamma form
    gets Metropolis steps instead.
    """
    family, position = problem.one(ObservationModel), state.position
    mean, scale = linear_predictor(position, problem), cell_scales(position)
    if family.observes_theta:
        theta = family.pin(mean + scale * noise.normal(mean.shape), problem.data)
    elif isinstance(exact := family.likelihood(position, problem.data), Logistic):
        theta = _draw_theta(noise, exact, position["theta"], mean, scale**2)
    else:
        theta = _walk_theta(noise, state, exact, mean, scale)
    return state.moved({"theta": theta})


def update_some_theta(noise: Noise, state: State, problem: Problem) -> State:
    """The same for one random part of the cells.

    The ridge move offers every cell a fresh θ, far more cheaply. This step frees those that it
    leaves stuck, such as a zero count's in the far left tail.
    """
    family, position = problem.one(ObservationModel), state.position
    if family.observes_theta:
        return state
    if not has_polya_gamma(position, problem):
        return update_theta(noise, state, problem)
    places, cells = position["theta"].shape
    chosen = (noise.uniform() * _PARTS).astype(jnp.int32)

    def parts(values: Array) -> Array:
        return jnp.pad(values, ((0, 0), (0, -cells % _PARTS))).reshape(places, _PARTS, -1)

    def part(values: Array) -> Array:
        if values.shape[1] == 1:
            return values
        return lax.dynamic_index_in_dim(
            parts(values), chosen, 1, False, allow_negative_indices=False
        )

    @fused
    def take() -> tuple[Logistic, Array, Array, Array]:
        exact = jax.tree.map(part, family.likelihood(position, problem.data))
        mean, variance = linear_predictor(position, problem), cell_scales(position) ** 2
        return exact, part(position["theta"]), part(mean), part(variance)

    drawn = fused(_draw_theta)(noise, *take())
    is_chosen = (jnp.arange(_PARTS, dtype=jnp.int32) == chosen)[None, :, None]
    theta = jnp.where(is_chosen, stored(lambda: drawn[:, None]), parts(position["theta"]))
    return state.moved({"theta": theta.reshape(places, -1)[:, :cells]})


@fused
def augment(noise: Noise, state: State, problem: Problem) -> Expansion:
    """Step 3 alone. Given ω the likelihood is Gaussian, so θ can be integrated out exactly.

    With no Pólya-Gamma form, θ is held in each observed cell, which is a Gaussian likelihood too.
    """
    family, position, seen = problem.one(ObservationModel), state.position, problem.data.observed
    if family.observes_theta:
        return family.expand(position, problem.data, position["theta"])
    if not isinstance(exact := family.likelihood(position, problem.data), Logistic):
        weight = seen / cell_scales(position) ** 2
        return Expansion(weight, jnp.zeros_like(weight), 1 - seen, position["theta"], None)
    omega = _draw_omega(noise, exact, position["theta"])
    follow = 1 / (1 + omega * cell_scales(position) ** 2)
    score = (exact.successes - exact.failures) / 2
    return Expansion(omega * follow, score * follow, follow, exact.shift, None)


@fused
def draw_theta(noise: Noise, state: State, problem: Problem, cells: Expansion) -> State:
    """Step 4, from what ``augment`` gave. It leaves θ wherever that holds it."""
    position, mean = state.position, linear_predictor(state.position, problem)
    variance = cell_scales(position) ** 2
    theta = mean + variance * cells.slope(mean)
    theta += jnp.sqrt(variance * cells.follow) * noise.normal(mean.shape)
    return state.moved({"theta": jnp.where(cells.follow > 0, theta, position["theta"])})


def has_polya_gamma(position: Position, problem: Problem) -> bool:
    family = problem.one(ObservationModel)
    return not family.observes_theta and isinstance(
        jax.eval_shape(family.likelihood, position, problem.data), Logistic
    )


def _walk_theta(noise: Noise, state: State, exact: Likelihood, mean: Array, scale: Array) -> Array:
    """Offer each cell a draw from its approximate conditional, and then a step of any size.

    The step frees a cell whose approximation is so poor that every such draw is refused.
    """
    cells = transport(exact, state.tuning["anchor"], mean, scale)
    theta = refresh_residuals(noise, cells, state.position["theta"])[1]

    def log_density(theta: Array) -> Array:
        return exact.log_likelihood(theta) - ((theta - mean) / scale) ** 2 / 2

    size = scale * cells.spread * jnp.exp(noise.normal(theta.shape))
    proposal = theta + size * noise.normal(theta.shape)
    acceptance = probability(log_density(proposal) - log_density(theta))
    return jnp.where(noise.uniform(theta.shape) < acceptance, proposal, theta)


def _draw_omega(noise: Noise, exact: Logistic, theta: Array) -> Array:
    total = exact.successes + exact.failures
    shape = jnp.where(total > 0, total, polya_gamma.LARGE_SHAPE)
    return jnp.where(total > 0, polya_gamma.draw(noise, shape, theta - exact.shift), 0)


def _draw_theta(noise: Noise, exact: Logistic, theta: Array, mean: Array, variance: Array) -> Array:
    (successes, failures, shift), omega = exact, _draw_omega(noise, exact, theta)
    slope = (successes - failures) / 2 - omega * (mean - shift)
    variance = variance / (1 + omega * variance)
    return mean + variance * slope + jnp.sqrt(variance) * noise.normal(mean.shape)


@fused
def update_noise_scale(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """σ_ε | θ, μ over the observed cells, by slice sampling. Any other θ must be drawn again."""
    if "sigma_eps" in problem.fixed():
        return state, {}
    position, observed = state.position, problem.data.observed
    residuals = position["theta"] - linear_predictor(position, problem)
    residuals *= math.e ** -cell_volatility(position)
    squares, cells = (observed * residuals**2).sum(axis=1), observed.sum(axis=1)

    def log_density(log_scale: Array) -> Array:
        prior = problem.one(Residual).prior.log_density_of_log(log_scale)
        return prior - cells * log_scale - squares * jnp.exp(-2 * log_scale) / 2

    drawn, found = slice_step(noise, log_density, jnp.log(position["sigma_eps"]), _LOG_SCALE_WIDTH)
    return state.moved({"sigma_eps": jnp.exp(drawn)}), {"slice": found}
