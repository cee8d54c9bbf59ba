"""The polynomial functions against NumPy's and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxfts.numerics import special as ours


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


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
    gained = np.subtract(*(ours.log_rising(x, count) + special.gammaln(x) for x in (11.3, 0.3)))
    np.testing.assert_allclose(
        gained, np.log(count[:, None] + 0.3 + np.arange(11)).sum(1), atol=1e-7
    )


@pytest.mark.parametrize("size", [5, 500])
def test_derivatives(size):
    """A large array's logarithm is made from its bits, which have no derivative of their own."""
    x = np.geomspace(1e-6, 1e6, size)

    def slope(function):
        return jax.grad(lambda x: function(x).sum())

    expected = [1 / x, -1 / x**2, 1 / (1 + x), special.digamma(x)]
    functions = ours.log, slope(ours.log), ours.log1p, ours.log_gamma
    found = jax.jit(lambda x: [slope(function)(x) for function in functions])(x)
    np.testing.assert_allclose(found[:3], expected[:3], rtol=1e-14)
    np.testing.assert_allclose(found[3], expected[3], rtol=1e-12, atol=1e-9)
