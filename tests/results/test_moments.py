"""The noise-free moments against the forecast's own simulation of 40,000 draws.

Each bound is over five standard errors: a false alarm has probability under 10⁻⁴.
"""

import numpy as np
import pytest
from scipy import stats

from jaxfts.results.forecasts.moments import moments
from tests.results.synthetic import POINTS, curves, fake_fit

DRAWS, ALL = 10_000, np.arange(POINTS)
AR = {"mu": [1.0, -0.5], "phi": [0.8, -0.5], "beta": [2.0, 1.0]}


def simulated(forecast, season):
    curve = forecast.log_mean.values[..., forecast.log_mean["season"].values == season]
    return curve.reshape(-1, *curve.shape[2:])


def test_later_seasons_have_the_simulated_mean_and_spread():
    shared = {"season_effect": [0.5, 0.2], "phi_season": [0.3, 0.9], "sigma_season": [0.05, 0.1]}
    places = np.array([[2.0, 0], [0, 0], [-1, 1]])
    values = AR | shared | {"sigma_eta": [0.2, 0.1], "place_mean": places}
    forecast = fake_fit(curves((5, 5, 7)), draws=DRAWS, **values).forecast(3)
    _, *later = moments(fake_fit(curves((5, 5, 7)), draws=1, **values)._posterior, 3)
    reach = stats.norm.ppf(0.975)
    for each, season in zip(later, (2024, 2025), strict=True):
        own, total = simulated(forecast, season), simulated(forecast.total(), season)
        np.testing.assert_allclose(each.curve[0, 0], own.mean(axis=0), atol=0.004)
        np.testing.assert_allclose(each.spread(ALL)[0, 0], reach * own[:, 1].std(0), rtol=0.02)
        np.testing.assert_allclose(each.total(ALL)[0, 0], total.mean(axis=0), atol=0.01)
        np.testing.assert_allclose(each.total_spread(ALL)[0, 0], reach * total.std(0), rtol=0.02)


@pytest.mark.parametrize("freedom", [1.5, 4])
def test_the_spread_of_one_t_innovation_holds_95_percent(freedom):
    fit = fake_fit(curves(POINTS), draws=DRAWS, nu=freedom, sigma_eta=[0.5, 0], **AR)
    (first,) = moments(fit._posterior, 1)
    inside = np.abs(fit.forecast().log_mean.values - first.curve[:, :, 0]) < first.spread(ALL)
    assert inside.mean() == pytest.approx(0.95, abs=0.006)


def test_expected_counts_carry_over():
    """Huge counts with next to no noise are their own expectation."""
    still = {"sigma_eta": 0, "sigma_eps": 1e-6, "r": 1e12, "carry_over": [[0.5, 0], [0, 1], [1, 1]]}
    fit = fake_fit(curves((5, 8), level=1e9), draws=2, **AR | still)
    forecast = fit.forecast(3)
    *_, last = moments(fit._posterior, 3)
    np.testing.assert_allclose(last.curve[0, 0], simulated(forecast, 2025)[0], atol=1e-3)


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_every_family_is_judged_without_later_trials(family):
    data = curves((5, 8), trials=100 if family == "binomial" else None)
    data = data.replace(values=data.values + np.arange(POINTS))
    rng = np.random.default_rng(0)
    noisy = {"beta": rng.normal(size=(4, 20, 2, 4, 2)), "sigma_eta": rng.random((4, 20, 2))}
    table = fake_fit(data, family, draws=20, **noisy).diagnostics(3)
    later = table[table["at"].str.contains("season")]
    assert set(later["quantity"]) == {"log_mean", "total", "spread", "total_spread"}
    assert np.isfinite(later["r_hat"]).all()
