import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

from tests.results.test_predictive import predictive

SCALES = (1e-3, 0.03, 0.08, 0.16, 0.3, 1.0, 3.0)


def log_integral(log_pmf, linear, scale):
    """SciPy's quad, told by a search of ever finer grids where the mass is."""

    def log_integrand(theta):
        return log_pmf(theta) + stats.norm.logpdf(theta, linear, scale)

    low, high = -35.0, 35.0
    for _ in range(4):
        grid = np.linspace(low, high, 2001)
        values = log_integrand(grid)
        held = np.flatnonzero(values > values.max() - 30)
        low, high = grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, 2000)]
    top = values.max()
    mass = integrate.quad(lambda x: np.exp(log_integrand(x) - top), low, high, epsrel=1e-6)[0]
    return top + np.log(mass)


@pytest.mark.parametrize("scale", SCALES)
def test_negative_binomial_matches_quad(scale):
    cells = [(0, -3.0), (0, 6.0), (2, 1.0), (300, 3.0), (1e7, 16.0)]
    for r, (count, linear) in itertools.product((0.3, 1000.0), cells):
        family = predictive("negative_binomial", noise_scale=scale, dispersion=r)
        oracle = log_integral(
            lambda theta, r=r, count=count: stats.nbinom.logpmf(count, r, r / (r + np.exp(theta))),
            linear,
            scale,
        )
        found = family.log_probability(np.array([linear]), np.array([count]))
        assert found[0] == pytest.approx(oracle, abs=1e-4)


@pytest.mark.parametrize("scale", SCALES)
def test_binomial_matches_quad(scale):
    for count, trials, linear in [(0, 1, 0.5), (20, 20, -1.0), (4000, 1e6, -5.4), (0, 0, 2.0)]:
        family = predictive("binomial", noise_scale=scale, trials=trials)
        oracle = log_integral(
            lambda theta, k=count, n=trials: stats.binom.logpmf(k, n, special.expit(theta)),
            linear,
            scale,
        )
        found = family.log_probability(np.array([linear]), np.array([count]))
        assert found[0] == pytest.approx(oracle, abs=1e-4)


@pytest.mark.parametrize("linear", [-2.0, 0.1, 3.0])
def test_gaussian_is_a_rounded_noncentral_chi_square(linear):
    family = predictive("gaussian", noise_scale=0.7, exposure=400.0, root_scale=0.1)
    counts = np.arange(600.0)
    log_chance = family.log_probability(np.array(linear), counts)
    oracle = stats.ncx2(1, (linear / 0.7) ** 2, scale=400 * 0.07**2)
    chance = oracle.cdf(counts + 0.5) - oracle.cdf(counts - 0.5)
    np.testing.assert_allclose(np.exp(log_chance), chance, atol=1e-10)
    assert np.isfinite(family.log_probability(np.array(linear), np.array([1e7]))).all()
