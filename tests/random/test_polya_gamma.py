"""Pólya-Gamma draws against the closed-form Laplace transform and its cumulants."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfts
from jaxfts.random import _polya_gamma as law

DRAWS = 10**6
SHAPES = (0.05, 0.3, 1.0, 2.7, 3.99, 4.0, 12.5, 1e3, 1e6)
TILTS = (0.0, 2.9, -7.0, 15.0, 50.0)
# 45 cases of at most 9 comparisons, and 4 in float32: a false alarm in under 1 run of 1,000.
LIMIT = stats.norm.isf(1e-3 / 2 / (49 * 9))


def log_laplace(h, z, t):
    root = np.sqrt(z * z / 4 + t / 2)
    return h * (np.logaddexp(z / 2, -z / 2) - np.logaddexp(root, -root))


def cumulants(h, z):
    """The first six, from the sum of gammas; the mean's slow series has a closed form."""
    rates = 2 * np.pi**2 * (np.arange(1, 20_000) - 0.5) ** 2 + z * z / 2
    higher = [h * np.prod(np.arange(1, j)) * (rates**-j).sum() for j in range(2, 7)]
    return [h * (np.tanh(z / 2) / (2 * z) if z else 0.25), *higher]


def z_scores(omega, h, z):
    k1, k2, k3, k4, _, k6 = cumulants(h, z)
    centred = omega.astype(float) - k1
    scores = [
        centred.mean() / np.sqrt(k2),
        (np.mean(centred**2) - k2) / np.sqrt(k4 + 2 * k2**2),
        (np.mean(centred**3) - k3) / np.sqrt(k6 + 15 * k4 * k2 + 9 * k3**2 + 15 * k2**3),
    ]
    for t in np.array([0.1, 0.4, 1.2, 5, 100, 5000]) / np.sqrt(k2):
        variance = np.expm1(min(log_laplace(h, z, 2 * t) - 2 * log_laplace(h, z, t), 50))
        if variance < 50:  # beyond, a few draws carry the mean, which is then not normal
            ratio = np.exp(-t * omega.astype(float) - log_laplace(h, z, t))
            scores.append((ratio.mean() - 1) / np.sqrt(variance))
    return np.array(scores) * np.sqrt(len(omega))


def draw(h, z, dtype):
    with jax.enable_x64(dtype == np.float64):
        key = jax.random.key(int(h * 100 + abs(z)))
        return np.asarray(jaxfts.random.polya_gamma(key, dtype(h), dtype(z), (DRAWS,)))


@pytest.mark.parametrize("h", SHAPES)
@pytest.mark.parametrize("z", TILTS)
def test_no_bias_shows_in_a_million_draws(h, z):
    omega = draw(h, z, np.float64)
    assert omega.min() > 0
    assert np.abs(z_scores(omega, h, z)).max() < LIMIT


@pytest.mark.parametrize(("h", "z"), [(0.05, 0.0), (2.7, 3.1), (12.5, 50.0), (1e4, 8.0)])
def test_float32_too(h, z):
    omega = draw(h, z, np.float32)
    assert omega.dtype == np.float32
    assert np.abs(z_scores(omega, h, z)).max() < LIMIT


def test_a_gamma_with_the_right_mean_and_variance_is_caught():
    mean, variance = cumulants(12.5, 0.0)[:2]
    crude = np.random.default_rng(0).gamma(mean**2 / variance, variance / mean, DRAWS)
    assert np.abs(z_scores(crude, 12.5, 0.0)).max() > LIMIT


def test_the_approximation_is_within_one_standard_error_everywhere():
    """No sampling: the approximating law's own Laplace transform against the true one."""
    shapes = np.r_[np.geomspace(0.05, 3.999, 15), np.geomspace(4, 1e4, 15)]
    h, z, t = np.meshgrid(shapes, np.linspace(0.01, 50, 100), np.geomspace(0.01, 1e4, 40))
    t = t / (h * np.tanh(z / 2) / (2 * z))
    with jax.enable_x64(True):
        rest = law.rest_cumulants(jax.numpy.asarray(z))
        large = jax.device_get(law.large_shape_parts(h, z, rest))
        small = jax.device_get(law.small_shape_jumps(jax.numpy.asarray(z), rest[0]))

    def inverse_gaussian(mean, variance):
        return -(mean**2) / variance * (np.sqrt(1 + 2 * variance / mean * t) - 1)

    by_terms = inverse_gaussian(large.mean, large.variance) - t * large.shift
    by_terms -= large.shape * np.log1p(t * large.scale)
    by_jumps = inverse_gaussian(small.mean, small.variance)
    by_jumps += small.gamma_intensity * ((1 + t * small.gamma_scale) ** -law._GAMMA_SHAPE - 1)
    by_jumps += small.fixed_intensity * np.expm1(-t * small.fixed_size)
    error = np.where(h < law.LARGE_SHAPE, h * by_jumps, by_terms) - log_laplace(h, z, t)
    variance = np.expm1(np.minimum(log_laplace(h, z, 2 * t) - 2 * log_laplace(h, z, t), 50))
    assert np.abs(error / np.sqrt(variance / DRAWS))[variance < 900].max() < 1


@pytest.mark.smoke
def test_it_broadcasts_and_marks_a_bad_shape_like_jax_random():
    omega = jaxfts.random.polya_gamma(jax.random.key(0), np.array([[1], [0], [-2]]), np.zeros(4))
    assert omega.shape == (3, 4)
    assert (omega[0] > 0).all()
    assert np.isnan(omega[1:]).all()
