"""The NB-FTS model in NumPyro, parameterised for NUTS.

Every change of variables is exact: Gaussian approximations only choose coordinates in which the
posterior is nearly round, and each map's Jacobian is added to the density.

- The density is summed over the orders of the factors: see ``orders``.
- The frame Ψ is the polar factor of an unconstrained matrix that stays nearly orthonormal.
- ξ is integrated out, which leaves t innovations. λ is kept, to scale the frame's coordinates:
  on Texas that mixes better than integrating it out.
- (r, σ_ε) is sampled along and across the ridge on which 1/r + σ_ε² is constant.
- μ, each season's β and each cell's ε are sampled as standardised residuals of approximate
  conditionals. That is centred where the counts are informative and non-centred where not.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from jaxfts.benchmarking.peers import orders
from jaxfts.benchmarking.peers.guide import Guide
from jaxfts.benchmarking.peers.problem import Priors, Problem

_LEAST_TIGHTNESS = 8  # for each spline; below 4 the Jacobian draws X towards singular matrices


def free(name: str, *shape: int) -> Array:
    """Unconstrained coordinates, whose density comes from ``numpyro.factor``."""
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def model(problem: Problem, guide: Guide) -> None:
    priors, factors = problem.priors, problem.factors
    r, noise_scale = dispersion_and_noise(priors)
    basis = problem.splines.basis @ orthonormal_frame(problem, guide)
    numpyro.deterministic("basis", basis)
    nu = numpyro.sample("nu", dist.Uniform(priors.nu_min, priors.nu_max))
    unit_phi = numpyro.sample("unit_phi", dist.Beta(priors.phi_a, priors.phi_b).expand([factors]))
    phi = numpyro.deterministic("phi", 2 * unit_phi - 1)
    sigma_mu, sigma_eta, by_order = shrinking_scales(priors, factors)

    # A log rate is roughly Gaussian: about θ with this variance, and about μ(τ) with σ_ε² more.
    variance = 1 / r + guide.count_variance
    weights = problem.observed / (variance + noise_scale**2)

    mu = factor_means(guide, basis, weights, phi, sigma_mu, sigma_eta)
    beta = coefficients(guide, basis, weights, mu, (1 - phi**2) / sigma_eta**2)
    path, stationary = beta - mu, jnp.sqrt(1 - phi**2)
    innovations = jnp.concatenate([path[:1] * stationary, path[1:] - phi * path[:-1]])
    density = dist.StudentT(nu, 0, sigma_eta).log_prob(innovations)
    numpyro.factor("autoregression", density.sum() + jnp.log(stationary).sum())

    strongest = jnp.argmax((beta**2).sum(axis=0))
    numpyro.deterministic("position", orders.position_shares(by_order, strongest, factors))

    curves = beta @ basis.T
    numpyro.deterministic("log_mean", (problem.offset + curves)[-1, problem.targets])
    shrinkage = noise_scale**2 * weights
    spread = jnp.sqrt(1 - shrinkage)
    standard = shrinkage * (guide.rates - curves) / noise_scale + spread * free(
        "cells", *curves.shape
    )
    numpyro.factor("noise", (jnp.log(spread) - standard**2 / 2).sum())
    theta = numpyro.deterministic("theta", problem.offset + curves + noise_scale * standard)
    numpyro.factor("counts", log_likelihood(problem, r, theta))


def dispersion_and_noise(priors: Priors) -> tuple[Array, Array]:
    log_total, logit_share = free("ridge", 2)
    excess = jnp.exp(log_total) * jax.nn.sigmoid(logit_share)
    noise_scale = jnp.sqrt(jnp.exp(log_total) * jax.nn.sigmoid(-logit_share))
    r = 1 / (excess + 1 / priors.dispersion_max)
    numpyro.factor(
        "ridge_prior",
        dist.HalfCauchy(priors.dispersion_scale).log_prob(r)
        + dist.HalfCauchy(priors.noise_scale).log_prob(noise_scale)
        + jnp.log(r**2 * excess * noise_scale),
    )
    return numpyro.deterministic("r", r), numpyro.deterministic("sigma_eps", noise_scale)


def orthonormal_frame(problem: Problem, guide: Guide) -> Array:
    """Ψ, from a matrix X that is Gaussian about the guide's frame and as smooth as λ asks."""
    splines, factors = guide.frame.shape
    penalty, floor = problem.splines.penalty, problem.priors.roughness_floor
    shape = problem.splines.smoothing_shape
    typical_smoothing = 2 * shape / (penalty @ guide.frame**2 + floor)
    smoothing = typical_smoothing * jnp.exp(free("smoothing", factors) / np.sqrt(shape))

    precision = guide.information + smoothing * penalty[:, None]
    noise = free("frame", splines, factors) * jnp.sqrt(precision)
    matrix = (guide.frame * guide.information + noise) / precision
    numpyro.factor("frame_scaling", -jnp.log(precision).sum() / 2)

    # Smooth or well-known columns weigh most, so the others give way to them. Gram-Schmidt would
    # mix rough columns into a nearly straight one: a funnel, in which trajectories diverge.
    weights = jnp.sqrt(smoothing * guide.information)
    # About ψ_j' diag(precision_k) ψ_j, since λ_j ψ_j'Ωψ_j is near twice the shape.
    stiffness = jnp.maximum(guide.information, _LEAST_TIGHTNESS * splines)
    stiffness += 2 * shape * smoothing / smoothing[:, None]
    frame = polar_factor(matrix, weights, stiffness)

    roughness = penalty @ frame**2 + floor
    numpyro.factor("smoothness", (shape * jnp.log(smoothing) - smoothing * roughness / 2).sum())
    return frame


def polar_factor(matrix: Array, weights: Array, stiffness: Array) -> Array:
    """Ψ from XW = ΨP with P positive definite, and a density for X under which Ψ is uniform.

    With s the eigenvalues of P, d(XW) = ∏ s_j^(L - K) ∏_{j<k} (s_j + s_k) dP dΨ. P may have any
    density. Here it is Gaussian about W, and ψ_j'x_k has a precision of at least ``stiffness``,
    which leaves no mass to speak of where P is not positive definite.
    """
    splines, factors = matrix.shape
    weighted = matrix * weights
    squares, vectors = jnp.linalg.eigh(weighted.T @ weighted)
    stretch = jnp.sqrt(squares)
    jacobian = (splines - factors) * jnp.log(stretch).sum() - splines * jnp.log(weights).sum()
    jacobian += jnp.triu(jnp.log(stretch[:, None] + stretch), 1).sum()

    precision = stiffness / weights**2
    precision = (precision + precision.T) / (1 + np.eye(factors))
    deviation = (vectors * stretch) @ vectors.T - jnp.diag(weights)
    density = jnp.triu(jnp.log(precision) - precision * deviation**2).sum() / 2
    numpyro.factor("polar", density - jacobian)
    return weighted @ (vectors / stretch) @ vectors.T


def shrinking_scales(priors: Priors, factors: int) -> tuple[Array, Array, Array]:
    """σ_μ and σ_η, sampled as logs, and their log prior in each order of the factors."""
    log_scales = free("log_scales", 2, factors)
    by_order = orders.log_priors(-2 * log_scales, priors)
    numpyro.factor("shrinkage", logsumexp(by_order))
    sigma_mu, sigma_eta = jnp.exp(log_scales)
    return sigma_mu, numpyro.deterministic("sigma_eta", sigma_eta), by_order


def factor_means(
    guide: Guide, basis: Array, weights: Array, phi: Array, sigma_mu: Array, sigma_eta: Array
) -> Array:
    seasons = len(weights)
    from_paths = (1 - phi**2 + (seasons - 1) * (1 - phi) ** 2) / sigma_eta**2
    information = 1 / (1 / from_paths + 1 / (seasons * weights.mean()))
    precision = information + sigma_mu**-2
    centre = guide.rates.mean(axis=0) @ basis * information / precision
    mu = centre + free("means", len(phi)) / jnp.sqrt(precision)
    density = dist.Normal(0, sigma_mu).log_prob(mu) - jnp.log(precision) / 2
    numpyro.factor("mu_prior", density.sum())
    return numpyro.deterministic("mu", mu)


def coefficients(
    guide: Guide, basis: Array, weights: Array, mu: Array, prior_precision: Array
) -> Array:
    """β, whitened season by season, so that it follows the frame when that turns."""
    seasons, factors = len(weights), len(mu)
    precision = (basis.T[:, None] * basis.T) @ weights.T + jnp.diag(prior_precision)[:, :, None]
    linear = ((weights * guide.rates) @ basis + prior_precision * mu).T
    beta, log_determinant = unwhiten(precision, linear, free("seasons", factors, seasons))
    numpyro.factor("whitening", -log_determinant.sum() / 2)
    return numpyro.deterministic("beta", beta.T)


def unwhiten(precision: Array, linear: Array, white: Array) -> tuple[Array, Array]:
    """Carry N(0, I) to N(Q⁻¹ℓ, Q⁻¹) and give log |Q|, for a batch on the last axis.

    Eliminating one variable at a time is faster than a LAPACK call for each tiny matrix.
    """
    pivot, gain = precision[0, 0], precision[0, 1:] / precision[0, 0]
    first = linear[:1] / pivot + white[:1] / jnp.sqrt(pivot)
    if len(linear) == 1:
        return first, jnp.log(pivot)
    reduced = precision[1:, 1:] - gain[:, None] * precision[0, 1:]
    rest, log_determinant = unwhiten(reduced, linear[1:] - gain * linear[0], white[1:])
    first -= (gain * rest).sum(axis=0)
    return jnp.concatenate([first, rest]), log_determinant + jnp.log(pivot)


def log_likelihood(problem: Problem, r: Array, theta: Array) -> Array:
    """The negative binomial's, less a constant; log-gamma is taken once per distinct count."""
    counts = np.nan_to_num(problem.counts)
    values, times = np.unique(counts[problem.observed], return_counts=True)
    cells = counts * theta - (counts + r) * jnp.log(r + jnp.exp(theta))
    normaliser = times @ gammaln(values + r) + times.sum() * (r * jnp.log(r) - gammaln(r))
    return (cells * problem.observed).sum() + normaliser
