"""Large Gaussian systems, against NumPy."""

import jax
import numpy as np
import pytest

from jaxfts.numerics.cholesky import draw_by_cholesky, inverse_root


@pytest.fixture
def precision():
    factors = np.random.default_rng(0).normal(size=(2, 3, 5, 9))
    with jax.enable_x64(True):
        yield factors @ factors.mT


def expected_root(precision):
    return np.linalg.inv(np.linalg.cholesky((precision + precision.mT) / 2))


def test_a_draw_under_vmap(precision):
    linear, normal = np.random.default_rng(1).normal(size=(2, 2, 3, 5, 1))
    drawn = jax.jit(jax.vmap(draw_by_cholesky))(precision, linear[..., 0], normal[..., 0])
    expected = np.linalg.solve(precision, linear) + expected_root(precision).mT @ normal
    np.testing.assert_allclose(drawn, expected[..., 0], atol=1e-10)


def test_the_inverse_roots_gradient(precision):
    weights, direction = np.random.default_rng(2).normal(size=(2, *precision.shape))
    gradient = jax.jit(jax.vmap(jax.grad(lambda x, w: (w * inverse_root(x)).sum())))
    change = expected_root(precision + 1e-6 * direction) - expected_root(
        precision - 1e-6 * direction
    )
    found = (gradient(precision, weights) * direction).sum()
    assert found == pytest.approx((weights * change).sum() / 2e-6, rel=1e-6)


def test_lapack_is_given_one_matrix_at_a_time(precision):
    """A batch of large ones can deadlock the CPU's thread pool."""
    for function in inverse_root, lambda x: draw_by_cholesky(x, x[:, 0], x[:, 0]):
        lines = jax.jit(jax.vmap(function)).lower(precision).as_text().splitlines()
        calls = [line for line in lines if "custom_call @lapack" in line]
        assert calls
        assert not any("x5x5x" in line for line in calls)
