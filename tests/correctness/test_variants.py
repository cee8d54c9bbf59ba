"""On the same noise, a GPU's variant gives what the CPU's does, which the other tests check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfts.compiling.platform import targeting
from jaxfts.inference import sweep
from jaxfts.inference.gaussian import steps as stack_steps
from jaxfts.inference.gaussian.tails import redraw_tails
from jaxfts.numerics import kalman, products
from jaxfts.numerics.linear_algebra import draw_from_precision, log_integral
from jaxfts.random import counts, metropolis
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.moves import noncentred
from tests.correctness.cases import cases, compiled, float64, named  # noqa: F401
from tests.correctness.harness import every_turn


def assert_variants_agree(function, *arguments, tolerance=1e-10):
    """``function`` takes noise first. Returns the GPU's result."""
    rng = np.random.default_rng(0)
    blocks = {"uniform": rng.random(20_000), "normal": rng.normal(size=20_000)}
    results = []
    for platform in ("cpu", "gpu"):
        with targeting(platform):
            run = compiled(lambda blocks, *given: function(Noise(float, blocks), *given))
            results.append(run(blocks, *arguments))
    for ours, theirs in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, equal_nan=False)
    return results[1]


@pytest.mark.parametrize("seasons", [1, 6, 43])
def test_filter_and_smoother(seasons):
    """With gaps, fresh starts, and variances over twelve orders of magnitude."""
    rng, shape = np.random.default_rng(0), (seasons, 20)
    phi = rng.uniform(-1, 1, shape) ** 3 * (rng.random(shape) < 0.9)
    phi[:, 0] = 0.999
    precision, weight = 10 ** rng.uniform(-6, 6, (2, *shape))
    weight *= rng.random(shape) < 0.7

    def smooth(noise, phi, precision, weight):
        loading, inputs = noise.normal((2, seasons, 1, 20))
        system = kalman.System(phi[:, None, None], 1 / precision[:, None], loading)
        filtered = kalman.run_filter(system, weight, noise.normal((seasons, 2, 20)), inputs)
        return filtered, kalman.smooth(system, filtered, filtered.errors[:, 0], inputs)

    assert_variants_agree(smooth, phi, precision, weight)


def trend_like(times, series=6):
    """A smooth AR(2) beside an AR(1) with jumps, seen closely or barely, and with long gaps."""
    rng = np.random.default_rng(0)
    transition = np.array([[1.87, -0.9, 0], [1, 0, 0], [0, 0, 0.93]])[..., None] + np.zeros(
        (times, 1, 1, 1)
    )
    variance = np.array([1e-3, 0, 1e-3])[:, None] / rng.gamma(1.5, 1 / 1.5, (times, 3, series))
    variance[rng.integers(times, size=3), 2] = 9
    weight = np.geomspace(0.1, 3000, series) * (rng.random((times, series)) < 0.9)
    weight[: times // 8] = weight[times // 2 : times * 2 // 3, ::2] = 0
    columns = np.cumsum(rng.normal(0, 0.1, (times, 2, series)), axis=0)
    loading = np.array([1.0, 0, 1])[:, None] + np.zeros((times, 1, 1))
    inputs = np.sqrt(variance) * rng.normal(size=variance.shape)
    return kalman.System(transition, variance, loading), weight, columns, inputs


def filter_and_smooth(noise, system, weight, columns, inputs):
    filtered = kalman.run_filter(system, weight, columns, inputs)
    return filtered, kalman.smooth(system, filtered, filtered.errors[:, 0], inputs)


@pytest.mark.parametrize("times", [3, 212])
def test_filter_and_smoother_of_a_trend(times):
    assert_variants_agree(filter_and_smooth, *trend_like(times), tolerance=1e-8)


def test_the_parallel_filter_keeps_its_digits_in_float32():
    """It is off by under a thousandth of a standard deviation, and so is the likelihood's log."""
    given = trend_like(212)
    exact, (states, _) = compiled(filter_and_smooth)(None, *given)
    with targeting("gpu"):
        single = jax.tree.map(np.float32, given)
        filtered, (rounded, _) = compiled(filter_and_smooth)(None, *single)
    assert rounded.dtype == np.float32
    assert (abs(filtered.errors - exact.errors) * exact.precision[:, None] ** 0.5).max() < 1e-3
    assert abs(rounded - states).max() < 1e-3
    np.testing.assert_allclose(filtered.log_likelihood(), exact.log_likelihood(), 1e-5, 1e-2)


@pytest.mark.parametrize(("walk", "steps"), [(metropolis.walk, 3), (metropolis.guided_walk, 1)])
def test_walks(walk, steps):
    """Some proposals have no density."""

    def log_density(x):
        return jnp.log(x[:, 0]) - (x**2).sum(axis=1)

    def run(noise):
        uniform = noise.uniform((max(steps, 2), 50))
        return walk(log_density, noise.uniform((50, 2)), noise.normal((steps, 50, 2)), uniform)[:2]

    _, acceptance = assert_variants_agree(run)
    assert {0, 1} < set(acceptance.ravel())


def test_a_large_regression():
    """A GPU hands it to a library."""
    design = np.random.default_rng(0).normal(size=(30, 21))

    def run(noise, table):
        precisions = jnp.exp(noise.normal((20,)))
        tails = redraw_tails(noise, table, precisions, 2, precisions[2:] / 3, 1)
        return tails, log_integral(table[:, :-1], table[:, -1])

    assert_variants_agree(run, design[:, :-1].T @ design)


@pytest.mark.parametrize("shape", [(1,), (6,), (2, 3, 4), (2, 20)])
def test_gaussian_draws(shape):
    root = np.random.default_rng(0).normal(size=(*shape, shape[-1] + 3))

    def draw(noise, precision):
        return draw_from_precision(precision, noise.normal(shape), noise.normal(shape))

    assert_variants_agree(draw, root @ root.mT)


@pytest.mark.parametrize("terms", [3, 11])
def test_products(terms):
    def multiply(noise):
        left, right = noise.normal((2, 5, terms)), noise.normal((terms, 4))
        return products.product(left, right), products.weighted_grams(left[0], right)

    assert_variants_agree(multiply)


def test_slices():
    """Some densities are so narrow that the cap is hit, and all are NaN below zero."""
    scale = np.resize([0.3, 1e-2, 1e-7], (20, 3))

    def step(noise, start):
        return slice_step(noise, lambda x: 2 * jnp.log(x) - x / scale, start, 3.0)

    _, found = assert_variants_agree(step, scale)
    assert 0 < found.mean() < 1


@pytest.mark.parametrize("moves", [1, 7, 15])
def test_a_run_of_metropolis_steps(moves):
    """Some of the outcomes on the way have no density."""

    def log_density(rotation, log_scale):
        return 4 * (rotation * np.tri(3)).sum() + jnp.log(0.5 - log_scale[0]) - log_scale[1] ** 2

    def walks(noise):
        first, second = np.eye(3)[np.resize([[0, 1], [1, 2], [0, 2]], (moves, 2)).T]
        turns = jax.vmap(noncentred._givens, (0, None, None))(
            noise.normal((40, moves)), first, second
        )
        draws = turns, noise.normal((40, moves, 3)) / 2, noise.uniform((40, moves + 1))
        return jax.vmap(lambda *own: noncentred._walk(log_density, *own))(*draws)

    *_, taken = assert_variants_agree(walks)
    assert 0.1 < taken.mean() < 0.9


@pytest.mark.slow
def test_gamma_and_count_variates():
    def draw(noise, mean):
        trials = jnp.ceil(3 * mean)
        return (
            gamma(noise, mean),
            counts.poisson(noise, mean),
            counts.binomial(noise, trials, -mean / 900),
        )

    assert_variants_agree(draw, np.geomspace(0.05, 1e3, 200))


@pytest.mark.parametrize("kernel", sweep.SWEEPS)
@cases(slow=["one", "several", "binomial, known basis", "gaussian", "surveillance"])
def test_whole_sweeps(name, kernel, monkeypatch):
    """But for imputation, which draws other noise on a GPU; see ``test_conditionals.py``."""
    case = named(name)
    monkeypatch.setattr(sweep, "impute_counts", lambda noise, state, problem: problem)
    monkeypatch.setattr(stack_steps, "_pairs", lambda stack: 1)
    for module in sweep, stack_steps:
        monkeypatch.setattr(module, "in_turn", every_turn)
    problem = case.imputed() if kernel == "paper" else case.problem
    state = case.state.replace(tail_weights={})
    assert_variants_agree(sweep.SWEEPS[kernel], state, problem, tolerance=1e-7)
