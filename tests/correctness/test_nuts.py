"""Both kernels against NUTS on the same model, written separately in NumPyro.

The problem has missing cells and an open season. Each kernel is compared at the 10%, 50% and 90%
quantiles of r, σ_ε, ν and the forecast's log mean, with a false-alarm rate of 0.1% for each kernel.
It has two factors and tamed priors, so that the published sweep mixes; test_reference.py has six.
"""

import math
from dataclasses import replace

import pytest

import jaxfts
from benchmarks.cases import small
from jaxfts.benchmarking.agreement import compared, disagreement
from jaxfts.benchmarking.ours import draws_of
from jaxfts.benchmarking.peers.numpyro_sampler import prepare
from jaxfts.benchmarking.posing import problem_for
from jaxfts.results.arviz_compat import ess

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]

# With this many on each side, a median that is off by 0.15 in probability is caught.
LEAST_ESS = 400
THIN = {"fast": 3, "paper": 24}


def gibbs(kernel, **priors):
    data, model = small()
    model = replace(model, priors=replace(model.priors, **priors))
    length = {"warmup": 1000, "draws": 2000, "thin": THIN[kernel]}
    return compared(draws_of(jaxfts.fit(data, model, kernel=kernel, progress=False, **length)))


@pytest.fixture(scope="module")
def reference():
    sample = prepare(problem_for(*small()), seed=0, warmup=400, acceptance=0.9, depth=10)
    draws = sample(math.inf, 2000)
    assert draws["diverging"].mean() < 0.01
    values = compared({name: value[None] for name, value in draws.items()})
    assert ess(values).min() > LEAST_ESS
    return values


@pytest.mark.parametrize("kernel", ["fast", "paper"])
def test_kernel_agrees_with_nuts(reference, kernel):
    values = gibbs(kernel)
    assert ess(values).min() > LEAST_ESS
    gap, limit = disagreement(reference, values)
    assert gap < limit


def test_a_wrong_prior_on_the_dispersion_is_caught(reference):
    gap, limit = disagreement(reference, gibbs("fast", dispersion_scale=2.5))
    assert gap > limit
