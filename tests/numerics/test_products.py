"""Blocked products against NumPy's, at sizes on both sides of each limit."""

import jax
import numpy as np
import pytest

from jaxfts.compiling.fusion import fused, fusing
from jaxfts.compiling.program import fusion_options
from jaxfts.numerics.products import product, weighted_grams


def in_a_fusion(function, *arguments):
    options = fusion_options(jax.devices())
    with jax.enable_x64(True), fusing(options is not None):
        return jax.jit(fused(function), compiler_options=options)(*arguments)


@pytest.mark.parametrize("sizes", [(5, 7, 3), (3, 263, 6), (131, 9, 21), (35, 130, 133)])
def test_product(sizes):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, *sizes[:2])), rng.normal(size=sizes[1:])
    np.testing.assert_allclose(in_a_fusion(product, left, right), left @ right, atol=1e-11)


def test_weighted_grams():
    rng = np.random.default_rng(0)
    weights, columns = rng.random((40, 150)), rng.normal(size=(150, 9))
    expected = np.einsum("ab,bj,bk->ajk", weights, columns, columns)
    np.testing.assert_allclose(in_a_fusion(weighted_grams, weights, columns), expected, atol=1e-11)
