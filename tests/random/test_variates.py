"""Each generator against SciPy's distribution function.

The 40 or so statistical checks each have a false-alarm rate of 2e-5: under 0.1% for the file.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxfts.random import counts
from jaxfts.random import special as ours
from jaxfts.random.gamma import gamma
from jaxfts.numerics.linear_algebra import draw_from_precision
from jaxfts.random.noise import CPU_GENERATOR, nth_key, with_noise
from jaxfts.random.slice import slice_step

DRAWS, ALARM = 400_000, 2e-5


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


@cache
def compiled(generator):
    return jax.jit(lambda key, *x: with_noise(key, lambda noise: generator(noise, *x), float))


def sample(generator, *parameters):
    key = jax.random.key(int(abs(parameters[0]) * 1000 + abs(parameters[-1]) * 10))
    return np.asarray(compiled(generator)(key, *(np.full(DRAWS, float(x)) for x in parameters)))


def fit_p_value(draws, law):
    """A chi-squared test on bins that reach to the 0.01% tails."""
    edges = np.unique(law.ppf(special.ndtr(np.linspace(-3.7, 3.7, 40))))
    edges = edges[law.sf(edges) > 2e-5]
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * len(draws)
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    return stats.chisquare(found, expected).pvalue


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 2.7, 30, 1e4, 1e8])
def test_gamma(shape):
    assert fit_p_value(sample(gamma, shape), stats.gamma(shape)) > ALARM


@pytest.mark.parametrize("rate", [0.01, 3, 9.99, 10, 47.3, 130, 1e4, 1e6, 1e8])
def test_poisson(rate):
    assert fit_p_value(sample(counts.poisson, rate), stats.poisson(rate)) > ALARM


@pytest.mark.parametrize(("mean", "r"), [(0.5, 0.1), (12, 2.5), (300, 1000), (1e8, 11)])
def test_negative_binomial(mean, r):
    law = stats.nbinom(r, r / (r + mean))
    assert fit_p_value(sample(counts.negative_binomial, mean, r), law) > ALARM


@pytest.mark.parametrize(
    ("trials", "logit"), [(1, 0.3), (19, 0), (21, 0), (60, -1.5), (500, 4), (1e8, -17), (2e8, 0.2)]
)
def test_binomial(trials, logit):
    law = stats.binom(int(trials), special.expit(logit))
    assert fit_p_value(sample(counts.binomial, trials, logit), law) > ALARM


def test_a_variance_five_per_cent_off_is_caught():
    wide = 1e8 + (sample(counts.poisson, 1e8) - 1e8) * np.sqrt(1.05)
    assert fit_p_value(wide, stats.poisson(1e8)) < ALARM


def test_noise_is_uniform_normal_and_independent_within_and_between_sweeps():
    @jax.jit
    def one_sweep(number):
        def take(noise):
            return noise.uniform((2, DRAWS)), noise.normal((2, DRAWS))

        return with_noise(nth_key(jax.random.key(0, impl=CPU_GENERATOR), number), take, float)

    (uniform, normal), (next_uniform, next_normal) = one_sweep(0), one_sweep(1)
    assert fit_p_value(uniform.ravel(), stats.uniform()) > ALARM
    assert fit_p_value(normal.ravel(), stats.norm()) > ALARM
    rows = np.concatenate([uniform, normal, normal**2, next_uniform, next_normal])
    pairs = np.corrcoef(rows)[np.triu_indices(len(rows), 1)]
    # A normal and its own square are uncorrelated but dependent, which widens their estimate.
    assert np.abs(pairs).max() * np.sqrt(DRAWS) < np.sqrt(5) * stats.norm.isf(
        ALARM / 2 / len(pairs)
    )


def test_slice_steps_reach_and_keep_a_bounded_density():
    step = compiled(
        lambda noise, x: slice_step(noise, lambda x: 4 * jnp.log(x) + jnp.log1p(-x), x, 1.5)
    )
    values = jnp.full(50_000, 0.1)
    for turn in range(25):
        values = step(jax.random.key(turn), values)
    assert fit_p_value(values, stats.beta(5, 2)) > ALARM


def test_a_slice_step_on_a_broken_density_stays_put_and_ends():
    step = compiled(lambda noise, x: slice_step(noise, lambda x: x * jnp.nan, x, 1.0))
    np.testing.assert_array_equal(step(jax.random.key(0), jnp.arange(3.0)), np.arange(3.0))


def test_gaussian_draws_have_the_mean_and_covariance_of_dense_algebra():
    rng = np.random.default_rng(0)
    root, linear = rng.normal(size=(5, 8)), rng.normal(size=5)
    covariance = np.linalg.inv(root @ root.T)
    noise = np.vstack([np.zeros(5), np.eye(5)])
    drawn = draw_from_precision(np.tile(root @ root.T, (6, 1, 1)), np.tile(linear, (6, 1)), noise)
    np.testing.assert_allclose(drawn[0], covariance @ linear)
    np.testing.assert_allclose((drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0]), covariance)


def test_special_functions():
    x = np.geomspace(1e-300, 1e300, 5001)
    np.testing.assert_allclose(ours.log(x), np.log(x), rtol=1e-15, atol=1e-16)
    x = np.linspace(0.5, 2, 5001)
    np.testing.assert_allclose(ours.log(x), np.log(x), rtol=1e-15, atol=1e-16)
    x = np.r_[np.geomspace(1e-30, 1e30, 500), -np.geomspace(1e-30, 0.9, 500)].astype(np.float32)
    np.testing.assert_allclose(ours.log1p(jnp.asarray(x)), np.log1p(x.astype(float)), rtol=5e-7)
    edges = np.resize([0, np.inf, -1, np.nan], 200)
    np.testing.assert_array_equal(ours.log(edges)[:4], [-np.inf, np.inf, np.nan, np.nan])
    x = np.geomspace(1e-8, 1e8, 1001)
    np.testing.assert_allclose(ours.log_gamma(x), special.gammaln(x), rtol=1e-13, atol=2e-10)
    angle = np.linspace(-np.pi / 2, np.pi / 2, 101)
    np.testing.assert_allclose(ours.cos_sin(angle), [np.cos(angle), np.sin(angle)], atol=1e-14)
    count = np.r_[0.0, np.geomspace(1, 1e8, 200).round()]
    gained = np.subtract(*map(ours.log_gamma_shifted(count), np.array([11.3, 0.3])))
    np.testing.assert_allclose(
        gained, np.log(count[:, None] + 0.3 + np.arange(11)).sum(1), atol=1e-7
    )
