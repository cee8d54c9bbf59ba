"""The peers are an oracle only if they share no code with the library, yet state its model."""

import ast
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.cases import small
from jaxfts.benchmarking import peers
from jaxfts.benchmarking.peers import orders
from jaxfts.benchmarking.peers.splines import thin_plate
from jaxfts.benchmarking.posing import problem_for
from jaxfts.numerics.splines import ThinPlate


@pytest.mark.parametrize(
    "path", sorted(Path(peers.__file__).parent.glob("*.py")), ids=lambda p: p.name
)
def test_a_peer_imports_nothing_that_leads_to_the_library(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0)
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                ours = name.startswith(("jaxfts", "benchmarks", "tests", "importlib"))
                assert not ours or name.startswith("jaxfts.benchmarking.peers.")


@pytest.mark.parametrize(
    "points",
    [np.arange(12.0), np.arange(52.0), np.arange(1.0, 54), np.arange(120.0), np.arange(30) ** 1.3],
    ids=len,
)
def test_the_splines_have_the_span_and_the_penalty_of_the_librarys(points):
    ours, theirs = thin_plate(points), ThinPlate.at(points)
    np.testing.assert_allclose(ours.penalty, theirs.penalty, rtol=1e-6)
    assert ours.smoothing_shape == theirs.smoothing_shape
    # B (I + Ω)^(-power) B' is the same for any signs of the columns, and any basis of the lines.
    for power in (0, 0.25):
        found, expected = ((s.basis / (1 + s.penalty) ** power) @ s.basis.T for s in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_each_order_has_the_prior_of_its_increments():
    priors = problem_for(*small()).priors
    hyperprior = stats.gamma(priors.shrinkage_shape, scale=1 / priors.shrinkage_rate)
    log_precisions = np.random.default_rng(0).normal(0, 1.5, (2, 3))

    def log_density(logs):
        """Of increments that share a shape, by adaptive quadrature over that."""

        def joint(shape):
            return hyperprior.pdf(shape) * stats.loggamma.pdf(logs, shape).prod()

        return np.log(integrate.quad(joint, 0, 60, epsabs=0, epsrel=1e-8)[0])

    expected = [
        sum(
            log_density(logs[:1]) + log_density(logs[1:])
            for logs in np.diff(log_precisions[:, order], prepend=0)
        )
        for order in orders.all_orders(3)
    ]
    with jax.enable_x64():
        found = np.array(jax.jit(lambda x: orders.log_priors(x, priors))(log_precisions))
    np.testing.assert_allclose(special.log_softmax(found), special.log_softmax(expected), atol=1e-5)
