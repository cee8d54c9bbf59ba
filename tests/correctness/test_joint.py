"""The whole sweep keeps the joint distribution. Each check has a false-alarm rate of 0.1%."""

from itertools import product

import jax.numpy as jnp
import pytest

from jaxfts.gibbs import basis, dynamics, observation, ridge
from jaxfts.model import FAMILIES
from tests.correctness.joint import Case, check

PLAIN = Case()
# Every family, kind of basis and part of the model, under each kernel.
COVERING = [
    ("fast", Case(predictors=2, padding=1)),
    ("paper", Case(predictors=2, padding=1)),
    ("fast", Case(places=3, predictors=1, padding=1)),
    ("paper", Case("binomial", places=2, basis="plane")),
    ("fast", Case("binomial", basis="known")),
    ("paper", Case("gaussian", basis="known")),
    ("fast", Case("gaussian", places=2, basis="plane")),
    ("fast", Case("poisson", factors=4)),
    ("paper", Case("poisson", factors=1)),
]
CROSSED = [
    pytest.param(kernel, Case(family, places, 1, shapes), marks=pytest.mark.slow)
    for kernel, family, (places, shapes) in product(
        ("fast", "paper"), FAMILIES, [(1, "learned"), (3, "learned"), (2, "known")]
    )
]


@pytest.mark.parametrize(("kernel", "case"), COVERING + CROSSED, ids=str)
def test_sweep_keeps_the_joint_distribution(kernel, case):
    scores, limit = check(case, kernel)
    print(len(scores), "statistics; largest", list(scores.items())[:3], "limit", limit)
    assert {name: score for name, score in scores.items() if not score < limit} == {}


def wrong_gamma_shape(patch):
    right = dynamics.gamma
    patch.setattr(dynamics, "gamma", lambda noise, shape: right(noise, shape - 0.5))


def dropped_jacobian(patch):
    """Of σ_ε and r to their logarithms."""
    right = observation.log_half_cauchy
    for module in (observation, ridge):
        patch.setattr(module, "log_half_cauchy", lambda log_x, scale: right(log_x, scale) - log_x)


def uncorrected_basis_step(patch):
    patch.setattr(basis, "log_weight", lambda law, excess: jnp.zeros_like(excess))


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [("paper", wrong_gamma_shape), ("fast", dropped_jacobian), ("paper", uncorrected_basis_step)],
)
def test_a_planted_fault_is_caught(kernel, fault, monkeypatch):
    fault(monkeypatch)
    scores, limit = check(PLAIN, kernel, lanes=1500, rounds=12)
    print("largest", list(scores.items())[:3], "limit", limit)
    assert max(scores.values()) > limit
