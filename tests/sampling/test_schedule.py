"""Moves that take turns, and the tuning of a stack's steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfts.compiling.platform import targeting
from jaxfts.inference.adaptation import _BEST_CURVATURE, _reshaped, mean_acceptances
from jaxfts.inference.schedule import FIRST_SWEEPS, Turn, in_turn
from jaxfts.random.metropolis import guided_walk
from jaxfts.random.noise import with_noise

SWEEPS = np.r_[0, 1, FIRST_SWEEPS - 1, 4 * FIRST_SWEEPS + np.arange(8)]
IS_DUE = np.r_[1, 1, 1, 0, 1, 0, 0, 0, 1, 0, 0] > 0


def sweep(sweeps, key):
    def move(noise, value):
        return value + noise.uniform(), {"move": value}

    def steps(noise):
        return in_turn(Turn(4, 1), sweeps, move, noise, jnp.float32(2))

    return with_noise(key, steps, jnp.float32)


def test_each_chain_of_a_batch_keeps_its_own_turns():
    keys = jax.random.split(jax.random.key(0), len(SWEEPS))
    values, info = jax.jit(jax.vmap(sweep))(SWEEPS, keys)
    np.testing.assert_array_equal(values > 2, IS_DUE)
    np.testing.assert_array_equal(info["move"], np.where(IS_DUE, 2, np.nan))
    alone = jax.jit(sweep)
    assert [alone(*each)[0] for each in zip(SWEEPS, keys, strict=True)] == list(values)
    assert len(set(values[IS_DUE].tolist())) == IS_DUE.sum()


@pytest.mark.parametrize(("platform", "branches"), [("cpu", True), ("gpu", False)])
def test_only_a_cpu_skips_a_move_and_it_does_so_in_a_batch_too(platform, branches):
    keys = jax.random.split(jax.random.key(0), len(SWEEPS))
    with targeting(platform):
        program = jax.make_jaxpr(jax.vmap(lambda *given: sweep(*given)))(SWEEPS, keys)
    conditions = [x for x in program.eqns if x.primitive.name == "cond"]
    assert any(x.outvars[0].aval.shape == SWEEPS.shape for x in conditions) == branches


def test_a_skipped_move_reports_what_it_last_did():
    tuning = {"acceptances": jnp.zeros(5)}
    _, tuning = mean_acceptances({"a": jnp.array([0.25, 0.75]), "b": jnp.array([0.125])}, tuning)
    means, _ = mean_acceptances({"a": jnp.array([1, np.nan]), "b": jnp.array([np.nan])}, tuning)
    assert means == {"a": 1, "b": 0.125}


def test_guided_steps_learn_a_badly_scaled_normal_and_keep_it():
    """The variances are of 2,000 exact draws after their steps: a false-alarm rate under 0.01%."""
    rng = np.random.default_rng(0)
    factor = np.geomspace(0.02, 1, 5)[:, None] * np.linalg.cholesky(0.8 + 0.2 * np.eye(5))
    inverse = np.linalg.inv(factor)

    def log_density(x):
        return -((x @ inverse.T) ** 2).sum(axis=1) / 2

    @jax.jit
    def tuned(root, count, start, normal, uniform):
        *_, curvature = guided_walk(log_density, start, (normal @ root.T)[:, None], uniform)
        return _reshaped(root, jnp.hstack([normal, curvature]), count)

    root = 0.02 * np.eye(5)
    for count in range(1, 301):
        start = rng.normal(size=(1, 5)) @ factor.T
        root = tuned(root, float(count), start, rng.normal(size=(2, 5)), rng.random((4, 1)))
    lengths = np.linalg.svd(inverse @ root, compute_uv=False)
    np.testing.assert_allclose(lengths**2, _BEST_CURVATURE / 5, rtol=0.2)

    start, steps = rng.normal(size=(2000, 5)), rng.normal(size=(20, 2000, 5)) @ root.T
    given = map(jnp.asarray, (start @ factor.T, steps, rng.random((40, 2000))))
    end = guided_walk(log_density, *given)[0] @ inverse.T
    assert abs(end.var(axis=0) - 1).max() < 4.4 * (2 / 2000) ** 0.5
    assert abs((end * start).mean()) < 0.1
