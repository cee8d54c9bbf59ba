"""The NUTS peers have the library's posterior: by their log densities, and by their draws.

Stan's tests take minutes to compile it, and are skipped without CmdStan:

    pytest -m slow tests/benchmarking
"""

import os
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy

import jaxfts
from benchmarks.cases import london, simulate, small
from jaxfts.benchmarking import ours, processes, shipped
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.benchmarking.peers import model
from jaxfts.benchmarking.peers.guide import guide_and_start
from jaxfts.benchmarking.posing import problem_for
from jaxfts.benchmarking.table import row_of

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
CORE = processes.available_cores()[:1]
# Those of Stan's parameters block.
ORDER = "ridge", "smoothing", "frame", "nu", "unit_phi", "log_scales", "means", "seasons", "cells"


def require(peer):
    if cure := shipped.lacking(peer):
        pytest.skip(f"needs {peer}: {cure}")


def near(start, rng, names, scale):
    return start | {x: start[x] + rng.normal(0, scale, np.shape(start[x])) for x in names}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Stan's program is built here once, and kept if the tests have a cache."""
    return Path(os.environ.get("JAXFTS_CACHE_DIR") or tmp_path_factory.mktemp("stan"))


@pytest.mark.thorough
def test_the_peers_density_is_the_librarys():
    """Along every coordinate but those of the frame and the shrinking scales.

    Those carry auxiliary variables, and test_peers.py checks their priors.
    """
    data, ours_model = small()
    problem, rng = problem_for(data, ours_model), np.random.default_rng(0)
    guide, start = guide_and_start(problem, rng)
    moving = "ridge", "nu", "unit_phi", "means", "seasons", "cells"
    held = {"sigma_mu": np.exp(start["log_scales"][0]), "a_mu": np.ones(2), "a_eta": np.ones(2)}
    with jax.enable_x64():
        density = jaxfts.log_density(data, ours_model)

        def parameters(free):
            drawn = constrain_fn(model.model, (problem, guide), {}, start | free, True)
            moved = {x: drawn[x] for x in ("r", "sigma_eps", "nu", "phi", "mu", "beta", "theta")}
            return moved, {x: drawn[x] for x in ("basis", "sigma_eta")}

        @jax.jit
        def difference(free):
            flat, unravel = ravel_pytree(free)
            jacobian = jax.jacfwd(lambda x: ravel_pytree(parameters(unravel(x))[0])[0])(flat)
            moved, fixed = parameters(free)
            expected = density.log_joint(moved | fixed | held) + jnp.linalg.slogdet(jacobian)[1]
            return expected + potential_energy(model.model, (problem, guide), {}, start | free)

        points = [near(start, rng, moving, 0.5) for _ in range(5)]
        gaps = [float(difference({x: each[x] for x in moving})) for each in points]
    assert np.ptp(gaps) < 1e-3  # the library rounds its offset to a millionth


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [london, small, lambda: (simulate(seasons=5, points=12), jaxfts.Model(factors=1))]
)
def test_stans_density_and_gradient_are_those_of_the_other_peers(case, folder):
    require("stan")
    from cmdstanpy import CmdStanModel

    from jaxfts.benchmarking.peers.stan_sampler import constrained, data_for

    program = CmdStanModel(exe_file=shipped.built_stan(folder, CORE)["executable"])
    problem, rng = problem_for(*case()), np.random.default_rng(0)
    guide, start = guide_and_start(problem, rng)
    energy = jax.jit(
        jax.value_and_grad(partial(potential_energy, model.model, (problem, guide), {}))
    )
    gaps = []
    for _ in range(5):
        free = near(start, rng, ORDER, 0.3)
        found = program.log_prob(constrained(problem, free), data_for(problem, guide), sig_figs=18)
        with jax.enable_x64():
            value, slope = jax.device_get(energy(free))
        gaps.append(found.iloc[0, 0] + value)
        slopes = [np.ravel(slope[x], "C" if x == "log_scales" else "F") for x in ORDER]
        np.testing.assert_allclose(found.iloc[0, 1:], -np.concatenate(slopes), rtol=1e-5, atol=1e-4)
    assert np.ptp(gaps) < 1e-5


@pytest.fixture(scope="module")
def reference():
    return Measurement(ours.draws_of(jaxfts.fit(*small(), thin=3, progress=False)), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("peer", ["nutpie", "stan"])
def test_the_draws_agree_with_ours(peer, reference, folder):
    """The false-alarm rate is 0.1% for each peer. The quick benchmark checks the other two."""
    require(peer)
    found = shipped.measure(peer, problem_for(*small()), CORE, folder, draws=3000)
    row = row_of(found, reference)
    assert row["agreement"] == "agrees"
    assert row["ess"] > 400  # so that agreement cannot come from wide errors


@pytest.mark.slow
@pytest.mark.parametrize("peer", ["nutpie", "stan"])
def test_a_run_that_is_out_of_time_keeps_its_draws_or_says_that_it_has_none(peer, folder):
    require(peer)
    run = partial(shipped.measure, peer, problem_for(*small()), CORE, folder, draws=10**5)
    assert run(seconds=10).draws["log_mean"].shape[1] < 10**5
    with pytest.raises(processes.SamplerError, match="warm-up took all"):
        run(seconds=1, warmup=10**5)
