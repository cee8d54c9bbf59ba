"""Noise is refused wherever its numbers would repeat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfts.numerics.fusion import CPU_OPTIONS, fused, fusing
from jaxfts.random.noise import with_noise

REPEATING = {
    "scan": lambda take: lax.scan(lambda x, _: (x + take(), None), 0.0, length=3)[0],
    "while_loop": lambda take: lax.while_loop(lambda x: x < 1, lambda x: x + take(), 0.0),
    "vmap": lambda take: jax.vmap(lambda x: x + take())(jnp.zeros(3)),
}


def run(function, fuse):
    with fusing(fuse):
        return jax.jit(
            lambda key: with_noise(key, function, "float32"), compiler_options=CPU_OPTIONS
        )(jax.random.key(0))


@pytest.mark.parametrize("loop", REPEATING)
def test_taking_noise_in_a_loop_is_refused(loop):
    with pytest.raises(RuntimeError, match="take it outside"):
        run(lambda noise: REPEATING[loop](noise.uniform), fuse=False)


@pytest.mark.parametrize("loop", REPEATING)
def test_a_fusion_does_not_hide_a_loop(loop):
    def function(noise):
        return fused(lambda: REPEATING[loop](noise.uniform))()

    with pytest.raises(RuntimeError, match="take it outside"):
        run(function, fuse=True)


def test_a_fusion_takes_the_noise_that_a_plain_call_does():
    def function(noise):
        take = fused(lambda: noise.normal((4,)))
        return jnp.concatenate([take(), noise.normal((4,)), take()])

    drawn = run(function, fuse=True)
    assert len(np.unique(drawn)) == 12
    np.testing.assert_allclose(drawn, run(function, fuse=False), rtol=1e-5)
