"""The two multiplicative gamma priors, in every order of the factors.

No other term of the posterior depends on the order. The orders are separate modes, which no
trajectory joins, so NUTS samples the mean of the density over all of them instead. That leaves
the law of the curves, and of all else that ignores the factors' numbers, as it is.
"""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from scipy.special import gammaln

from jaxfts.benchmarking.peers.problem import Priors

# Nodes in log a. The integrand is smooth and dies at both ends, so a plain sum is exact to 1e-6.
_LOG_SHAPES = np.linspace(-7, 4, 80)


def all_orders(factors: int) -> np.ndarray:
    """(K!, K): the factor at each position."""
    return np.array(list(permutations(range(factors))))


def log_priors(log_precisions: Array, priors: Priors) -> Array:
    """The log density of the processes' log σ⁻², (processes, K), in each order, less a constant.

    A log δ has the density exp(a log δ - δ) / Γ(a). The shapes are integrated out, since they
    would hold a chain to one order: a_1 meets only the first precision, and a_2 only the ratio of
    the last to the first. So an order's log density is a sum of entries of three small tables.
    """
    factors = log_precisions.shape[1]
    orders = all_orders(factors)
    log_ratios = log_precisions[:, None, :] - log_precisions[:, :, None]  # (process, from, to)
    first = _log_mean_over_shape(log_precisions, 1, priors) - jnp.exp(log_precisions)
    ends = first[:, :, None] + _log_mean_over_shape(log_ratios, factors - 1, priors)
    steps = -jnp.exp(log_ratios)

    pairs = np.eye(factors**2)
    uses_ends = pairs[orders[:, 0] * factors + orders[:, -1]]
    uses_steps = pairs[orders[:, :-1] * factors + orders[:, 1:]].sum(axis=1)
    tables = jnp.stack([ends.sum(axis=0), steps.sum(axis=0)])
    return np.hstack([uses_ends, uses_steps]) @ tables.ravel()


def position_shares(by_order: Array, factor: Array, factors: int) -> Array:
    """The probability that ``factor`` stands at each position, given each order's log density."""
    return jax.nn.softmax(by_order) @ (all_orders(factors) == factor)


def _log_mean_over_shape(total: Array, count: int, priors: Priors) -> Array:
    """log E[exp(a total) / Γ(a)^count] under the prior of a, less a constant."""
    shapes = np.exp(_LOG_SHAPES)
    log_weights = priors.shrinkage_shape * _LOG_SHAPES - priors.shrinkage_rate * shapes
    return logsumexp(total[..., None] * shapes + (log_weights - count * gammaln(shapes)), axis=-1)
