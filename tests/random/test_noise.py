"""Noise is refused wherever its numbers would repeat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry2x32_p

from jaxfts.compiling import switch
from jaxfts.compiling.fusion import fused, fusing
from jaxfts.compiling.platform import targeting
from jaxfts.compiling.program import fusion_options
from jaxfts.random.noise import with_noise
from jaxfts.random.threefry import written_out

unstable = pytest.mark.skipif(not switch.allows_unstable(), reason="needs a tested version of JAX")
REPEATING = {
    "scan": lambda take: lax.scan(lambda x, _: (x + take(), None), 0.0, length=3)[0],
    "while_loop": lambda take: lax.while_loop(lambda x: x < 1, lambda x: x + take(), 0.0),
    "vmap": lambda take: jax.vmap(lambda x: x + take())(jnp.zeros(3)),
}


def run(function, fuse):
    with fusing(fuse):
        return jax.jit(
            lambda key: with_noise(key, function, "float32"),
            compiler_options=fusion_options(jax.devices()),
        )(jax.random.key(0))


@unstable
@pytest.mark.parametrize("loop", REPEATING)
def test_taking_noise_in_a_loop_is_refused(loop):
    with pytest.raises(RuntimeError, match="take it outside"):
        run(lambda noise: REPEATING[loop](noise.uniform), fuse=False)


@unstable
@pytest.mark.parametrize("loop", REPEATING)
def test_a_fusion_does_not_hide_a_loop(loop):
    def function(noise):
        return fused(lambda: REPEATING[loop](noise.uniform))()

    with pytest.raises(RuntimeError, match="take it outside"):
        run(function, fuse=True)


@unstable
def test_a_fusion_takes_the_noise_that_a_plain_call_does():
    def function(noise):
        take = fused(lambda: noise.normal((4,)))
        return jnp.concatenate([take(), noise.normal((4,)), take()])

    drawn = run(function, fuse=True)
    assert len(np.unique(drawn)) == 12
    np.testing.assert_allclose(drawn, run(function, fuse=False), rtol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_no_variate_is_handed_out_twice(platform):
    """On a GPU these pieces fill a pool, start another, and are too large for one."""

    def function(noise):
        sizes = (1, 127, 100, 0, 30, 129, 129)
        return jnp.concatenate(
            [take((n,)) for n in sizes for take in (noise.uniform, noise.normal)]
        )

    with targeting(platform), jax.enable_x64(True):
        drawn = jax.jit(lambda key: with_noise(key, function, float))(jax.random.key(0))
        assert len(np.unique(drawn)) == len(drawn) == 1032


@unstable
@pytest.mark.parametrize("fuse", [False, True])
def test_a_function_is_traced_once(fuse):
    calls = []

    def function(noise):
        calls.append(noise)
        return fused(lambda: noise.normal((4,)))()

    with targeting("cpu"):
        run(function, fuse)
    assert len(calls) == 1


@pytest.mark.smoke
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_plain_fallback_hands_out_the_same_noise(platform):
    def function(noise):
        inner = with_noise(noise.key(), lambda noise: noise.normal((3,)), "float32")
        return jnp.concatenate([noise.uniform((200,)), inner, noise.normal((5,))])

    with targeting(platform):
        usual = run(function, fuse=False)
        with switch.plainly():
            np.testing.assert_allclose(run(function, fuse=False), usual, rtol=1e-5)


def test_the_generator_is_jaxs_own_bit_for_bit():
    words = np.random.default_rng(0).integers(0, 2**32, (4, 1000), dtype=np.uint32)
    np.testing.assert_array_equal(written_out(*words), threefry2x32_p.bind(*words))


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_keys_of_any_generator_give_their_own_noise(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    drawn = jax.vmap(lambda key: with_noise(key, lambda noise: noise.normal((4,)), "float32"))(keys)
    assert len(np.unique(drawn)) == 12
