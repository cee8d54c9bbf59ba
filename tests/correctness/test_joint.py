"""The whole sweep keeps the joint distribution. Each check has a false-alarm rate of 0.1%."""

from dataclasses import replace
from functools import partial
from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxfts
from jaxfts import terms
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.assembly.parts import FAMILIES
from jaxfts.inference import sweep
from jaxfts.inference.moves import general, own
from jaxfts.inference.moves.family import move_family
from jaxfts.inference.schedule import FIRST_SWEEPS
from jaxfts.model.parameters.priors import HalfCauchy
from jaxfts.random import sphere
from jaxfts.terms.seasonal.moves import coefficients
from jaxfts.terms.seasonal.predictors import carry_over_format_1
from jaxfts.terms.seasonal.predictors.carry_over import CarryOver
from jaxfts.terms.seasonal.predictors.held_carry_over import HeldCarryOver
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights import innovations
from jaxfts.terms.temporal import breaks, exchange
from jaxfts.terms.temporal.mean_season import Bends
from tests import outside
from tests.correctness import joint
from tests.correctness.cases import OPTIONS, TERMS
from tests.correctness.harness import plant
from tests.correctness.joint import Case, check

PLAIN = Case()
slow = partial(pytest.param, marks=pytest.mark.slow)
thorough = partial(pytest.param, marks=pytest.mark.thorough)
# Every family, kind of basis and part of the model, under each kernel; and the GPU's variants.
COVERING = [
    ("fast", Case(predictors=2, padding=1)),
    ("paper", Case(predictors=2, padding=1)),
    thorough("fast", Case(places=3, predictors=1, padding=1)),
    slow("fast", Case("binomial", basis="known")),
    ("paper", Case("gaussian", basis="known")),
    slow("fast", Case("poisson", factors=2, platform="gpu")),
    slow("paper", Case("binomial", places=2, basis="plane")),
    slow("fast", Case("gaussian", places=2, basis="plane")),
    slow("fast", Case("poisson", places=2, factors=4, carry_over="held", platform="gpu")),
    slow("paper", Case("poisson", factors=1, platform="gpu")),
    slow("fast", Case(points=10, factors=6, priors=jaxfts.Priors())),
]
CROSSED = [
    slow(kernel, Case(family, places, 1, shapes))
    for kernel, family, (places, shapes) in product(
        ("fast", "paper"), FAMILIES, [(1, "learned"), (3, "learned"), (2, "known")]
    )
]
ON_GPU = [
    slow(kernel, replace(case, platform="gpu"))
    for kernel, case in product(
        ("fast", "paper"),
        [
            Case(points=10, factors=6, priors=jaxfts.Priors()),
            Case(places=3, predictors=1, padding=1),
            Case("binomial", basis="known"),
            Case("gaussian", places=2, carry_over="held"),
        ],
    )
]

SURVEILLANCE = Case(places=2, basis="harmonic", padding=1, seasons=3, terms=TERMS)
ONE_PLACE = Case(basis="harmonic", seasons=4, terms=TERMS)
LONG = Case(seasons=12, points=5, factors=2, terms=TERMS)
WITH_TERMS = [
    slow("fast", SURVEILLANCE),
    slow("fast", LONG),
    slow("fast", replace(SURVEILLANCE, family="gaussian")),
    slow("fast", replace(SURVEILLANCE, family="normal")),
    slow("paper", replace(SURVEILLANCE, platform="gpu")),
    slow("fast", replace(SURVEILLANCE, family="binomial", basis="known", platform="gpu")),
    slow("fast", replace(LONG, family="poisson", places=2, predictors=1)),
    slow("paper", replace(LONG, family="gaussian")),
    slow("fast", replace(ONE_PLACE, priors=jaxfts.Priors())),
    *(
        slow(kernel, replace(ONE_PLACE, basis=basis, terms=(term,)))
        for kernel in ("fast", "paper")
        for term, basis in zip(TERMS, ("harmonic", "known", "known", "learned"), strict=True)
    ),
]
WITH_FIXED = [
    slow(kernel, case)
    for kernel in ("fast", "paper")
    for case in (
        Case(fixed=tuple(joint.FIXED)),
        *(Case(fixed=(name,)) for name in joint.FIXED),
        Case("normal", places=2, fixed=("sigma_eps", "phi")),
    )
]
EVERY_OPTION = Case(places=2, predictors=2, padding=1, factors=2, **OPTIONS)
WITH_OPTIONS = [
    slow("fast", EVERY_OPTION),
    slow("paper", Case("binomial", 1, 2, "known", seasons=6, **OPTIONS | {"ar_order": 3})),
    slow("fast", replace(EVERY_OPTION, family="normal", places=1, platform="gpu", fixed=("phi",))),
    slow("fast", replace(SURVEILLANCE, predictors=1, seasons=4, **OPTIONS)),
    slow("paper", replace(EVERY_OPTION, family="gaussian", ar_order=0, fixed=("sigma_eps",))),
]
OUTSIDE = Case(outside.ZeroInflated(), places=2, padding=1, factors=2, added=(outside.Bump(),))
WITH_OUTSIDE = [
    slow("fast", OUTSIDE),
    slow("paper", replace(OUTSIDE, places=1, platform="gpu")),
    slow("fast", replace(OUTSIDE, basis="harmonic", seasons=3, terms=("trend", "outliers"))),
    slow("fast", replace(SURVEILLANCE, added=OUTSIDE.added)),
    slow("fast", replace(OUTSIDE, family="gaussian", basis="known")),
]
BLOCKS = outside.RandomWalk(), outside.SharedCycle(), outside.Ramps(), outside.ByPlace()
DECLARED = Case(
    outside.Logistic(), 2, padding=1, seasons=3, factors=2, added=(*BLOCKS, outside.Jitter())
)
NO_SEASON = Case(places=2, seasons=2, is_seasonal=False, added=(terms.Trend(), terms.Outliers()))
# The surveillance preset with a short history, once its moves take turns.
PRESET = replace(
    NO_SEASON,
    added=(*NO_SEASON.added, terms.Harmonics(), terms.MeanSeason(), terms.Shocks()),
    padding=1,
    sweeps=FIRST_SWEEPS,
)
OWN_PRIORS = {
    "r": dist.Gamma(3.0, 0.5),
    "sigma_eps": dist.HalfNormal(0.3),
    "phi": dist.Uniform(-0.5, 0.8),
    "nu": dist.LogNormal(2.0, 0.4),
    "outlier_rate": dist.Uniform(0.05, 0.3),
    "sigma_rough": dist.Exponential(6.0),
    "sigma_bend": dist.Gamma(3.0, 100.0),
}
WITH_OUTSIDE += [
    slow("fast", DECLARED),
    slow("paper", replace(DECLARED, places=1, seasons=4, platform="gpu")),
    slow("fast", replace(DECLARED, basis="harmonic", terms=("trend",), added=BLOCKS[:2])),
    slow("fast", replace(OUTSIDE, added=(outside.Ramps(shared=False), outside.Jitter()))),
    slow("fast", NO_SEASON),
    slow("fast", PRESET),
    slow("fast", replace(PRESET, places=1, seasons=3)),
    slow("fast", replace(PRESET, platform="gpu")),
    slow("fast", replace(SURVEILLANCE, sweeps=FIRST_SWEEPS)),
    slow(
        "paper",
        replace(NO_SEASON, family=OUTSIDE.family, added=(terms.MeanSeason(), *OUTSIDE.added)),
    ),
    slow("fast", replace(ONE_PLACE, priors=replace(joint.PRIORS, distributions=OWN_PRIORS))),
]


@pytest.mark.parametrize(
    ("kernel", "case"),
    COVERING + CROSSED + ON_GPU + WITH_TERMS + WITH_FIXED + WITH_OPTIONS + WITH_OUTSIDE,
    ids=str,
)
def test_sweep_keeps_the_joint_distribution(kernel, case):
    assert_kept(*check(case, kernel))


@pytest.mark.thorough
def test_the_surveillance_sweep_keeps_the_joint_distribution():
    """With a fifth of the work, since this sweep is the dearest."""
    assert_kept(*check(PRESET, "fast", lanes=1000, rounds=16))


@pytest.mark.thorough
def test_the_sweep_with_every_option_keeps_the_joint_distribution():
    """With a quarter of the work."""
    assert_kept(*check(replace(EVERY_OPTION, places=1), "fast", lanes=1500, rounds=12))


@pytest.mark.thorough
def test_an_outside_term_and_family_keep_the_joint_distribution():
    """With a quarter of the work."""
    assert_kept(*check(replace(OUTSIDE, places=1), "fast", lanes=1500, rounds=12))


@pytest.mark.thorough
def test_declared_blocks_with_no_season_keep_the_joint_distribution():
    """With a sixth of the work."""
    assert_kept(*check(replace(DECLARED, is_seasonal=False), "fast", lanes=1000, rounds=12))


def assert_kept(scores, limit):
    print(len(scores), "statistics; largest", list(scores.items())[:3], "limit", limit)
    assert {name: score for name, score in scores.items() if not score < limit} == {}


@pytest.mark.parametrize("places", [2, 3])
@pytest.mark.parametrize(("kind", "term"), [("learned", CarryOver), ("held", HeldCarryOver)])
def test_a_case_has_the_carry_over_that_it_names(kind, term, places):
    assert Case(places=places, carry_over=kind).job().problem.all(term)


def test_a_long_history_learns_its_shapes():
    assert LONG.job().problem.all(LearnedBasis)
    assert SURVEILLANCE.job().problem.all(Bends)


def test_a_lane_has_the_predictors_of_a_fit_to_its_counts():
    """The check keeps a term's constants, so it would miss one that a fit took from the counts."""
    job = Case(places=3, padding=1).job()
    drawn = joint.draw_joint(np.random.default_rng(0), job, 3)
    lanes = joint.problems(job, drawn).one(CarryOver).predictors
    assert np.ptp(lanes, axis=0).any()
    for values, predictors in zip(drawn.values, lanes, strict=True):
        curves = jaxfts.Curves(values, job.curves.exposure, points=job.curves.points)
        fitted = assemble(curves, job.model, job.scaling, seasons=job.problem.data.seasons)
        np.testing.assert_allclose(predictors, fitted.one(CarryOver).predictors, atol=1e-5)


def wrong_gamma_shape(patch):
    """Of the weights ξ."""
    right = innovations.gamma
    patch.setattr(innovations, "gamma", lambda noise, shape: right(noise, shape - 0.5))


def dropped_jacobian(patch):
    """Of σ_ε and r to their logarithms."""
    right = HalfCauchy.log_density_of_log
    patch.setattr(HalfCauchy, "log_density_of_log", lambda law, log_x: right(law, log_x) - log_x)


def uncorrected_basis_step(patch):
    patch.setattr(sphere, "log_weight", lambda law, excess: jnp.zeros_like(excess))


def bends_without_their_tails(patch):
    """Their weights ξ are all taken as one."""
    patch.setattr(
        Bends,
        "precisions",
        lambda self, state: (
            jnp.ones_like(state.position["bend"][None]) / state.position["sigma_bend"] ** 2
        ),
    )


def exchange_without_its_proposal(patch):
    plant(
        patch,
        exchange.exchange,
        "jnp.where(effect == 0, 0, _log_normal(trend, centre, spread))",
        "0",
    )


def exchange_that_forgets_the_next_cell(patch):
    plant(patch, exchange.exchange, "is_inner * later", "0")


def break_with_wrong_odds_of_an_outlier(patch):
    plant(patch, breaks.explain_break, "rate / (1 - rate)", "1.5 * rate / (1 - rate)")


def break_without_the_ladders_jacobian(patch):
    """Of ξ to its logarithm."""
    plant(
        patch,
        breaks.explain_break,
        "(ladder - jnp.exp(ladder))",
        "(ladder - jnp.exp(ladder)) - ladder",
    )


def steady_noise_in_the_coefficients(patch):
    """Their draw ignores the noise's volatility."""
    patch.setattr(coefficients, "season_scales", lambda position: position["sigma_eps"][:, None])


def noise_scale_traded_without_its_jacobian(patch):
    plant(patch, move_family, " - jnp.log(scale)", "")


def leaps_without_the_supports_jacobian(patch):
    plant(patch, general._trajectory, " + vector.log_jacobian(free)", "")


def centred_on_later_counts(patch):
    """The carry-over of format 1, whose centre each fit takes from all but its last season."""
    right = joint.refitted

    def recentred(term, seasons):
        earlier = np.stack([term.rough(season) for season in seasons[:-1]], axis=1)
        profiles = np.stack([carry_over_format_1._profile(lane) for lane in earlier])
        return right(term.replace(profile=profiles), seasons)

    patch.setattr(joint, "refitted", recentred)
    patch.setattr(
        "jaxfts.sampling.job.scaling_for", lambda *given: replace(scaling_for(*given), carry_over=1)
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "fault", [None, exchange_without_its_proposal, exchange_that_forgets_the_next_cell]
)
def test_the_exchange_alone_keeps_the_joint_distribution_unless_it_has_a_fault(fault, monkeypatch):
    """A whole sweep draws the trend afresh, which hides much of an error in this move."""
    monkeypatch.setitem(sweep.SWEEPS, "exchange", own.jump)
    if fault:
        fault(monkeypatch)
    scores, limit = check(SURVEILLANCE, "exchange", lanes=1000, rounds=12)
    print("largest", list(scores.items())[:3], "limit", limit)
    assert (max(scores.values()) > limit) == bool(fault)


@pytest.mark.parametrize(
    ("kernel", "case", "fault"),
    [
        ("paper", PLAIN, wrong_gamma_shape),
        slow("fast", PLAIN, dropped_jacobian),
        slow("paper", PLAIN, uncorrected_basis_step),
        slow("fast", SURVEILLANCE, bends_without_their_tails),
        *(
            slow("fast", SURVEILLANCE, fault)
            for fault in (
                exchange_without_its_proposal,
                break_with_wrong_odds_of_an_outlier,
                break_without_the_ladders_jacobian,
            )
        ),
        slow("paper", replace(EVERY_OPTION, places=1), steady_noise_in_the_coefficients),
        slow("fast", replace(OUTSIDE, places=1), noise_scale_traded_without_its_jacobian),
        slow("fast", replace(OUTSIDE, places=1), leaps_without_the_supports_jacobian),
        ("paper", Case("gaussian", places=2, basis="known"), centred_on_later_counts),
    ],
)
def test_a_planted_fault_is_caught(kernel, case, fault, monkeypatch):
    """With no more work than the same case gets in CI."""
    fault(monkeypatch)
    scores, limit = check(case, kernel, lanes=1000 if case == SURVEILLANCE else 1500, rounds=12)
    print("largest", list(scores.items())[:3], "limit", limit)
    assert max(scores.values()) > limit
