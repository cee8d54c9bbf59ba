"""The filter and the smoother against dense Gaussian algebra."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxfts.compiling.platform import targeting
from jaxfts.numerics.kalman import System, run_filter, smooth

TIMES, SERIES = 7, 2


def random_system(rng, size):
    """Some elements have no noise at some times."""
    variance = rng.gamma(2, size=(TIMES, size, SERIES)) * (rng.random((TIMES, size, 1)) < 0.7)
    transition = rng.normal(0, 0.6, (TIMES, size, size, 1))
    return System(transition, variance, rng.normal(size=(TIMES, size, 1)))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_sum_of_systems_with_gaps_and_inputs(platform):
    rng = np.random.default_rng(0)
    parts = [random_system(rng, size) for size in (2, 1)]
    weight = rng.gamma(2, size=(TIMES, SERIES))
    weight[[0, 3, 6], 0] = weight[4, 1] = 0
    columns, inputs = rng.normal(size=(TIMES, 2, SERIES)), rng.normal(size=(TIMES, 3, SERIES))

    def run():
        system = System.sum_of(parts)
        filtered = run_filter(system, weight, columns, inputs)
        smoothed = smooth(system, filtered, filtered.errors[:, 0], inputs)
        return filtered, filtered.log_likelihood().sum(), *smoothed

    with jax.enable_x64(True), targeting(platform):
        filtered, log_likelihood, states, residuals = jax.device_get(jax.jit(run)())

    transitions = (x.transition[..., 0] for x in parts)
    steps = linalg.block_diag(*map(linalg.block_diag, *transitions))
    accumulate = np.linalg.inv(np.eye(3 * TIMES) - steps @ np.eye(3 * TIMES, k=-3))
    loading, expected = linalg.block_diag(*np.hstack([x.loading[..., 0] for x in parts])), 0
    for i, seen in enumerate(weight.T > 0):
        mean, rows = accumulate @ inputs[..., i].ravel(), loading[seen]
        prior = accumulate * np.hstack([x.variance[..., i] for x in parts]).ravel() @ accumulate.T
        marginal = rows @ prior @ rows.T + np.diag(1 / weight[seen, i])
        centred = columns[seen, :, i] - np.outer(rows @ mean, [1, 0])
        solved, errors = np.linalg.solve(marginal, centred), filtered.errors[..., i]
        np.testing.assert_allclose(errors.T * filtered.precision[:, i] @ errors, centred.T @ solved)
        np.testing.assert_allclose(states[..., i].ravel(), mean + prior @ rows.T @ solved[:, 0])
        np.testing.assert_allclose(residuals[seen, i], solved[:, 0])
        assert not residuals[~seen, i].any()
        expected += stats.multivariate_normal.logpdf(centred[:, 0], cov=marginal)
    np.testing.assert_allclose(
        log_likelihood, expected + (weight > 0).sum() * np.log(2 * np.pi) / 2
    )
