"""Each generator against SciPy's distribution function.

The 40 or so statistical checks each have a false-alarm rate of 2e-5: under 0.1% for the file.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxfts.compiling.platform import targeting
from jaxfts.random import counts
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import nth_key, with_noise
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


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_noise_is_uniform_normal_and_independent_within_and_between_sweeps(platform):
    @jax.jit
    def one_sweep(number):
        def take(noise):
            return noise.uniform((2, DRAWS)), noise.normal((2, DRAWS))

        with targeting(platform):
            return with_noise(nth_key(jax.random.key(0), number), take, float)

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
        values, found = step(jax.random.key(turn), values)
        assert found.mean() > 0.999
    assert fit_p_value(values, stats.beta(5, 2)) > ALARM


def test_a_slice_step_on_a_broken_density_stays_put_and_ends():
    step = compiled(lambda noise, x: slice_step(noise, lambda x: x * jnp.nan, x, 1.0))
    values, found = step(jax.random.key(0), jnp.arange(3.0))
    np.testing.assert_array_equal(values, np.arange(3.0))
    np.testing.assert_array_equal(found, 0)


def test_a_slice_step_reports_each_value_that_hits_the_cap():
    """The bracket cannot shrink to a density that is 1e-30 of its width."""
    scales = np.resize([1, 1e-30], 200)
    step = compiled(lambda noise, x: slice_step(noise, lambda x: -((x / scales) ** 2), x, 1.0))
    values, found = step(jax.random.key(0), jnp.zeros(200))
    np.testing.assert_array_equal(found, scales == 1)
    np.testing.assert_array_equal(values != 0, scales == 1)
