import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxfts import Curves, Model
from jaxfts.assembly.building import family_component, inputs_for, scaling_for
from jaxfts.model.observation.predictive import Predictive

DRAWS = 40_000
# Each statistical check below has a false-alarm rate of 1e-4 or less.
ALPHA, Z = 1e-4, 4.0


def predictive(family, noise_scale, dispersion=None, **cells):
    """The counts' distribution under one draw of σ_ε and r."""
    curves, model = Curves(np.arange(12.0).reshape(3, 4), trials=np.full((3, 4), 20)), Model(family)
    component = family_component(family, inputs_for(curves, model, scaling_for(curves, model)))
    return Predictive.of(component, {"sigma_eps": noise_scale, "r": dispersion}, **cells)


def assert_follows(draws, law):
    edges = np.unique(law.ppf(np.linspace(0.05, 0.95, 15)))
    expected = np.diff([0, *law.cdf(edges), 1]) * draws.size
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > ALPHA


@pytest.mark.parametrize(
    ("family", "r", "mean"),
    [("negative_binomial", 0.7, 3.0), ("negative_binomial", 12.5, 1e7), ("poisson", 1000, 400.0)],
)
def test_counts_follow_the_negative_binomial(family, r, mean):
    counts = predictive(family, noise_scale=0, dispersion=None if family == "poisson" else r)
    draws = counts.draw(np.full(DRAWS, np.log(mean)), np.random.default_rng(0))
    assert_follows(draws, stats.nbinom(r, r / (r + mean)))


def test_counts_follow_the_binomial():
    counts = predictive("binomial", noise_scale=0, trials=30)
    draws = counts.draw(np.full(DRAWS, special.logit(0.2)), np.random.default_rng(0))
    assert_follows(draws, stats.binom(30, 0.2))


def test_gaussian_counts_are_a_scaled_noncentral_chi_square():
    counts = predictive("gaussian", noise_scale=0.5, exposure=200, root_scale=0.3)
    draws = counts.draw(np.full(DRAWS, 1.5), np.random.default_rng(0))
    assert_follows(draws, stats.ncx2(1, 9, scale=200 * (0.3 * 0.5) ** 2))


@pytest.mark.parametrize("family", ["negative_binomial", "poisson", "binomial", "gaussian"])
def test_the_mean_is_that_of_the_draws(family):
    counts = predictive(family, noise_scale=0.6, dispersion=5, trials=40, exposure=7, root_scale=2)
    draws = counts.draw(np.full(DRAWS, 1.2), np.random.default_rng(0))
    assert abs(draws.mean() - counts.mean(np.array(1.2))) < Z * stats.sem(draws)


@pytest.mark.parametrize("logit", [-12.0, -3.0, 1.0])
def test_the_binomial_mean_matches_adaptive_quadrature(logit):
    exact, _ = integrate.quad(lambda x: special.expit(logit + 3 * x) * stats.norm.pdf(x), -12, 12)
    mean = predictive("binomial", noise_scale=3, trials=1).mean(np.array(logit))
    assert mean == pytest.approx(exact, rel=1e-3)


def test_huge_rates_keep_the_poisson_variance():
    counts = predictive("negative_binomial", noise_scale=0, dispersion=1e30)
    draws = counts.draw(np.full(DRAWS, np.log(1e20)), np.random.default_rng(0))
    assert draws.var() / 1e20 == pytest.approx(1, abs=Z * np.sqrt(2 / DRAWS))


def test_an_overflowing_mean_stays_finite():
    counts = predictive("negative_binomial", noise_scale=1, dispersion=3)
    linear = np.array([-2000.0, 2000.0])
    low, high = counts.draw(linear, np.random.default_rng(0))
    assert low == 0
    assert 1e100 < high < np.inf
    assert np.isfinite(counts.mean(linear)).all()


@pytest.mark.parametrize(("family", "linear"), [("poisson", np.nan), ("binomial", 0.0)])
def test_nan_and_unknown_trials_are_refused(family, linear):
    counts = predictive(family, noise_scale=0.1)
    with pytest.raises(ValueError, match="not finite"):
        counts.draw(np.array([linear]), np.random.default_rng(0))
    with pytest.raises(ValueError, match="not finite"):
        counts.mean(np.array([linear]))
