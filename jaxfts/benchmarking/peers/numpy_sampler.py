"""The published Gibbs sampler (Kowal 2019, section 3) in NumPy, SciPy and ``polyagamma``.

Every pass over the cells is one array operation, and every scalar update works on sufficient
statistics. The basis step carries the correction that makes it exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from polyagamma import random_polyagamma
from scipy.linalg.lapack import dpbtrf, dposv, dtbtrs
from scipy.special import gammaln

from jaxfts.benchmarking.peers.problem import Draw, Priors, Problem, Sampler, collect
from jaxfts.benchmarking.peers.slice import slice_draw, slice_positive


@dataclass
class GammaProcess:
    """A multiplicative gamma process: the increments δ, and the shapes (a_1, a_2)."""

    increments: np.ndarray
    shapes: list[float]

    @classmethod
    def matching(cls, variances: np.ndarray) -> "GammaProcess":
        return cls(np.append(1, variances[:-1]) / variances, [2.0, 2.0])

    @property
    def precisions(self) -> np.ndarray:
        return self.increments.cumprod()


@dataclass
class State:
    counts: np.ndarray  # Z, with the missing cells imputed
    theta: np.ndarray  # includes the offset
    dispersion: float  # r
    noise_scale: float  # σ_ε
    frame: np.ndarray  # Ψ', (K, L)
    beta: np.ndarray  # (K, n)
    mu: np.ndarray
    phi: np.ndarray
    tail_weights: np.ndarray  # ξ, (K, n)
    nu: float
    mu_process: GammaProcess
    eta_process: GammaProcess


def prepare(problem: Problem, seed: int, warmup: int = 2000, thin: int = 5) -> Sampler:
    """Sweeps are so correlated that thinning loses nothing, and it saves memory."""
    return partial(collect, chain(problem, seed), warmup=warmup, thin=thin)


def chain(problem: Problem, seed: int) -> Iterator[Draw]:
    """Endless draws."""
    rng = np.random.default_rng(seed)
    state, missing = initial_state(rng, problem), ~problem.observed
    repeats = np.unique(problem.counts[~missing], return_counts=True)
    ahead = problem.splines.basis[problem.targets]
    ahead_offset = problem.offset[-1, problem.targets]

    def sweep() -> Draw:
        impute(rng, state, missing)
        draw_dispersion(rng, state, problem.priors, missing, repeats)
        omega = random_polyagamma(*polya_gamma_arguments(state), random_state=rng)
        draw_theta(rng, state, problem, omega)
        gaussian_block(rng, state, problem)
        return {
            "r": state.dispersion,
            "sigma_eps": state.noise_scale,
            "nu": state.nu,
            "mu": state.mu,
            "phi": state.phi,
            "sigma_eta": state.eta_process.precisions**-0.5,
            "log_mean": ahead_offset + ahead @ (state.beta[:, -1] @ state.frame),
        }

    return iter(sweep, None)


def initial_state(rng: Generator, problem: Problem) -> State:
    frame, beta = problem.start(rng)
    rates = problem.log_rates()
    return State(
        counts=np.nan_to_num(problem.counts),
        theta=problem.offset + rates,
        dispersion=10.0,
        noise_scale=float(np.std(rates - beta @ (problem.splines.basis @ frame).T)),
        frame=frame.T.copy(),
        beta=beta.T.copy(),
        mu=beta.mean(axis=0),
        phi=np.zeros(problem.factors),
        tail_weights=np.ones(beta.T.shape),
        nu=(problem.priors.nu_min + problem.priors.nu_max) / 2,
        mu_process=GammaProcess.matching((beta**2).mean(axis=0)),
        eta_process=GammaProcess.matching(beta.var(axis=0)),
    )


def impute(rng: Generator, state: State, missing: np.ndarray) -> None:
    r = state.dispersion
    state.counts[missing] = rng.negative_binomial(r, r / (r + np.exp(state.theta[missing])))


def draw_dispersion(
    rng: Generator,
    state: State,
    priors: Priors,
    missing: np.ndarray,
    repeats: tuple[np.ndarray, np.ndarray],
) -> None:
    """r given Z and θ. Log-gamma is taken once for each distinct observed count."""
    counts, means = state.counts.ravel(), np.exp(state.theta.ravel())
    values = np.concatenate([repeats[0], state.counts[missing]])
    times = np.concatenate([repeats[1], np.ones(len(values) - len(repeats[0]))])

    def log_density(r: float) -> float:
        likelihood = times @ gammaln(values + r) - (counts + r) @ np.log(means + r)
        likelihood += counts.size * (r * math.log(r) - math.lgamma(r))
        return likelihood - math.log1p((r / priors.dispersion_scale) ** 2)

    # About three conditional standard deviations of log r, which needs the fewest evaluations.
    width = 6 / math.sqrt(counts.size)
    state.dispersion = slice_positive(
        rng, log_density, state.dispersion, width, high=priors.dispersion_max
    )


def polya_gamma_arguments(state: State) -> tuple[np.ndarray, np.ndarray]:
    return state.counts + state.dispersion, state.theta - math.log(state.dispersion)


def draw_theta(rng: Generator, state: State, problem: Problem, omega: np.ndarray) -> None:
    r, prior_precision = state.dispersion, state.noise_scale**-2
    mean = problem.offset + state.beta.T @ (state.frame @ problem.splines.basis.T)
    precision = omega + prior_precision
    linear = (state.counts - r) / 2 + omega * math.log(r) + prior_precision * mean
    state.theta = (linear + np.sqrt(precision) * rng.standard_normal(mean.shape)) / precision


def gaussian_block(rng: Generator, state: State, problem: Problem) -> None:
    curves = state.theta - problem.offset
    projected = curves @ problem.splines.basis
    draw_frame(rng, state, problem, projected)
    draw_beta(rng, state, state.frame @ projected.T)
    draw_mu(rng, state)
    draw_phi(rng, state, problem.priors)
    draw_scales(rng, state, problem.priors)
    residual = curves - state.beta.T @ (state.frame @ problem.splines.basis.T)
    draw_noise_scale(rng, state, problem.priors, residual.ravel())


def draw_frame(rng: Generator, state: State, problem: Problem, projected: np.ndarray) -> None:
    """λ_k, then ψ_k: a Gaussian orthogonal to the other columns, normalised, as a proposal."""
    frame, penalty = state.frame, problem.splines.penalty
    factors, splines = frame.shape
    roughness = frame**2 @ penalty + problem.priors.roughness_floor
    smoothing = rng.standard_gamma(problem.splines.smoothing_shape, factors) * 2 / roughness
    signal = (state.beta**2).sum(axis=1) / state.noise_scale**2
    precisions = signal[:, None] + smoothing[:, None] * penalty
    # The other factors' share of the fit lies in their span, which the constraint removes.
    linears = state.beta @ projected / state.noise_scale**2
    points = (linears + np.sqrt(precisions) * rng.standard_normal(frame.shape)) / precisions

    def log_weight(a: float, b: float, radius: float) -> float:
        return math.log(a) / 2 - (a - b) ** 2 / (2 * a) - (splines - factors) * math.log(radius)

    for k, (precision, linear, point) in enumerate(zip(precisions, linears, points, strict=True)):
        if factors > 1:
            others = np.concatenate([frame[:k], frame[k + 1 :]])
            spread = others / precision
            point = point - dposv(spread @ others.T, others @ point)[1] @ spread
        radius = math.sqrt(point @ point)
        proposal = point / radius
        a, b = frame[k] ** 2 @ precision, frame[k] @ linear
        current_radius = rng.normal(b / a, a**-0.5)
        if current_radius > 0:
            gain = log_weight(proposal**2 @ precision, proposal @ linear, radius)
            if gain - log_weight(a, b, current_radius) > -rng.standard_exponential():
                frame[k] = proposal


def innovation_precisions(state: State) -> np.ndarray:
    """Of each β given the season before; for the first season, of β itself."""
    precisions = state.tail_weights * state.eta_process.precisions[:, None]
    precisions[:, 0] *= 1 - state.phi**2
    return precisions


def draw_beta(rng: Generator, state: State, series: np.ndarray) -> None:
    """All K paths from one banded Cholesky factor: a simulation smoother with no Python loop."""
    precisions, phi = innovation_precisions(state), state.phi[:, None]
    bands = np.zeros((2, *series.shape))
    bands[0] = precisions + state.noise_scale**-2
    bands[0, :, :-1] += phi**2 * precisions[:, 1:]
    bands[1, :, :-1] = -phi * precisions[:, 1:]
    root = dpbtrf(bands.reshape(2, -1), lower=1)[0]
    linear = (series - state.mu[:, None]).reshape(-1, 1) / state.noise_scale**2
    whitened = dtbtrs(root, linear, uplo="L")[0] + rng.standard_normal(linear.shape)
    path = dtbtrs(root, whitened, uplo="L", trans="T")[0]
    state.beta = state.mu[:, None] + path.reshape(series.shape)


def differenced(paths: np.ndarray, phi: np.ndarray) -> np.ndarray:
    result = paths.copy()
    result[:, 1:] -= phi[:, None] * paths[:, :-1]
    return result


def draw_mu(rng: Generator, state: State) -> None:
    loading = differenced(np.ones_like(state.beta), state.phi)
    weighted = loading * innovation_precisions(state)
    precision = (weighted * loading).sum(axis=1) + state.mu_process.precisions
    linear = (weighted * differenced(state.beta, state.phi)).sum(axis=1)
    state.mu = (linear + np.sqrt(precision) * rng.standard_normal(len(linear))) / precision


def draw_phi(rng: Generator, state: State, priors: Priors) -> None:
    path = state.beta - state.mu[:, None]
    weighted = path * state.tail_weights * state.eta_process.precisions[:, None]
    lagged = state.tail_weights[:, 1:] * path[:, :-1] ** 2 * state.eta_process.precisions[:, None]
    squares = lagged.sum(axis=1) - weighted[:, 0] * path[:, 0]
    products = (weighted[:, 1:] * path[:, :-1]).sum(axis=1)

    def draw(current: float, square: float, product: float) -> float:
        def log_density(phi: float) -> float:
            # The stationary start adds ½ log(1 - φ²) to the Beta prior.
            prior = (priors.phi_a - 0.5) * math.log1p(phi) + (priors.phi_b - 0.5) * math.log1p(-phi)
            return prior + phi * product - phi * phi * square / 2

        return slice_draw(rng, log_density, current, 1.0, -1.0, 1.0)

    state.phi = np.array(list(map(draw, state.phi.tolist(), squares.tolist(), products.tolist())))


def draw_scales(rng: Generator, state: State, priors: Priors) -> None:
    """ξ, ν, and the gamma processes of μ and η."""
    squares = differenced(state.beta - state.mu[:, None], state.phi) ** 2
    squares[:, 0] *= 1 - state.phi**2
    rate = (state.nu + squares * state.eta_process.precisions[:, None]) / 2
    weights = state.tail_weights = rng.standard_gamma((state.nu + 1) / 2, rate.shape) / rate
    spread = float((np.log(weights) - weights).sum())

    def log_density(nu: float) -> float:
        return weights.size * (nu / 2 * math.log(nu / 2) - math.lgamma(nu / 2)) + nu / 2 * spread

    state.nu = slice_positive(rng, log_density, state.nu, 0.5, priors.nu_min, priors.nu_max)
    seasons = squares.shape[1]
    draw_gamma_process(rng, state.mu_process, priors, state.mu**2, 1)
    draw_gamma_process(rng, state.eta_process, priors, (weights * squares).sum(axis=1), seasons)


def draw_gamma_process(
    rng: Generator, process: GammaProcess, priors: Priors, squares: np.ndarray, terms: int
) -> None:
    """Each δ_k, then the shapes, given each factor's sum of ``terms`` squared Gaussians."""
    increments = process.increments
    for k in range(len(increments)):
        shape = process.shapes[min(k, 1)] + terms * (len(increments) - k) / 2
        rate = 1 + process.precisions[k:] @ squares[k:] / (2 * increments[k])
        increments[k] = rng.standard_gamma(shape) / rate

    def draw_shape(current: float, logs: np.ndarray) -> float:
        slope, count = float(logs.sum()) - priors.shrinkage_rate, len(logs)

        def log_density(a: float) -> float:
            return (priors.shrinkage_shape - 1) * math.log(a) + a * slope - count * math.lgamma(a)

        return slice_positive(rng, log_density, current, 1.5)

    logs = np.log(increments)
    process.shapes = list(map(draw_shape, process.shapes, (logs[:1], logs[1:])))


def draw_noise_scale(rng: Generator, state: State, priors: Priors, residual: np.ndarray) -> None:
    squares, cells = float(residual @ residual), residual.size

    def log_density(scale: float) -> float:
        prior = -math.log1p((scale / priors.noise_scale) ** 2)
        return prior - cells * math.log(scale) - squares / (2 * scale * scale)

    state.noise_scale = slice_positive(rng, log_density, state.noise_scale, 3 / math.sqrt(cells))
