"""The pure sweep, lowered for a GPU and in float32."""

import re
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from scipy import stats

import jaxfts
from jaxfts.benchmarking.agreement import disagreement
from jaxfts.benchmarking.ours import draws_of
from jaxfts.families.negative_binomial import LearnedDispersion
from jaxfts.sampling import kernels
from jaxfts.sampling.chunk import Lanes, advance, start_lanes
from tests.correctness.cases import OPTIONS
from tests.correctness.joint import Case

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]


def primitives(program):
    for equation in program.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


@pytest.mark.parametrize(
    ("kernel", "precision", "options"),
    [
        ("fast", "float32", {}),
        ("paper", "float64", {}),
        pytest.param("fast", "float32", OPTIONS, marks=pytest.mark.slow),
    ],
)
def test_a_chunk_lowers_for_cuda_with_no_call_to_the_host(kernel, precision, options):
    job = Case(places=2, predictors=1, **options).job(precision=precision)
    lanes, start = Lanes(job.problem, job.keys(np.arange(3))), partial(start_lanes, kernel=kernel)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        arguments = (
            lanes,
            jax.eval_shape(start, lanes, job.rough, job.given(np.arange(3))),
            np.ones(16, "i4"),
            np.int32(1),
        )
        traced = jax.jit(partial(advance, kernel=kernel, platform="cuda")).trace(*arguments)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # The host must be asked at a branch, and at each turn of a loop of no fixed length.
    waits = [name for name in primitives(traced.jaxpr.jaxpr) if name in ("while", "cond")]
    assert waits == ["while"]  # the loop over sweeps
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|lapack", text)
    # Python's own scalars are the only float64 values that a float32 sweep may hold.
    assert bool(re.search(r"tensor<[0-9x]+xf64>", text)) == (precision == "float64")


def test_nuts_keeps_a_float32_state():
    job, key = Case(factors=1).job(precision="float32", kernel="nuts"), jax.random.key(0)
    start, step = (partial(each, kernel="nuts") for each in (kernels.init, kernels.step))
    with jax.enable_x64(True):
        state = jax.eval_shape(start, key, job.problem, job.rough, job.given(0))
        moved, _ = jax.eval_shape(step, key, state, job.problem, np.int32(1))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(moved)} == {"float32", "int32"}


@pytest.mark.parametrize("mean", [0.5, 30, 1e6])
def test_float32_keeps_the_likelihood_of_a_large_dispersion(mean):
    """An error that differs from one r to the next acts as a prior, and pushes r up."""
    rng, dispersions = np.random.default_rng(0), np.linspace(500, 1000, 40, dtype="f4")
    theta = rng.normal(np.log(mean), 0.1, (1, 2000)).astype("f4")
    counts = rng.negative_binomial(700, 700 / (700 + np.exp(theta))).astype("f4")
    family, data = (
        LearnedDispersion(None),
        SimpleNamespace(counts=counts, observed=counts**0),
    )
    total = jax.jit(lambda r: family.log_likelihood({"r": r[None], "theta": theta}, data))
    errors = [
        np.asarray(total(r), float).sum()
        - stats.nbinom.logpmf(counts.astype(int), r, r / (r + np.exp(theta, dtype=float))).sum()
        for r in dispersions.astype(float)
    ]
    # Each cell may be off by a few roundings of its count or of r, whichever is smaller.
    assert np.std(errors) < 3 * np.finfo("f4").eps * min(mean + 1, 1000) * counts.size


def compared(data, precision, seed):
    draws = draws_of(jaxfts.fit(data, precision=precision, seed=seed, draws=1500, thin=2))
    return np.dstack([draws["r"], draws["sigma_eps"], draws["log_mean"][..., ::6]])


@pytest.mark.slow
def test_float32_agrees_with_float64_on_texas(tycho_dir):
    """The false-alarm rate is 0.1%, here and below."""
    texas = jaxfts.datasets.texas_measles().until(1961, observed=9)
    gap, limit = disagreement(compared(texas, "float64", 0), compared(texas, "float32", 1))
    assert gap < limit


def test_float32_agrees_with_float64_on_counts_near_a_million():
    rng, week = np.random.default_rng(1), np.arange(52) * 2 * np.pi / 52
    shapes = np.array([week**0, np.sin(week), np.cos(week)])
    mean = 1e6 * np.exp(
        rng.normal([0, 0.5, 0], 0.2, (34, 3)) @ shapes + rng.normal(0, 0.05, (34, 52))
    )
    values = rng.negative_binomial(100, 100 / (100 + mean)).astype(float)
    values[-1, 9:] = np.nan
    data = jaxfts.Curves(values)
    gap, limit = disagreement(compared(data, "float64", 0), compared(data, "float32", 1))
    assert gap < limit
