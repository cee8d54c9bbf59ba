"""What other orders, drifting effects and stochastic volatility do to a fit's results.

The posteriors are made up. Each bound on a simulation of 40,000 draws is over five standard errors,
so a false alarm has probability under 10⁻⁴.
"""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, stats

import jaxfts
from jaxfts import Model
from jaxfts.assembly.specification import from_json, to_json
from jaxfts.results.forecasts.moments import moments
from jaxfts.results.summaries.cells import map_cells
from tests.results.synthetic import BASIS, POINTS, SEASONS, curves, fake_fit

DRAWS, ALL = 10_000, np.arange(POINTS)
BETA = np.array([[0.0, 0.3], [1.0, -0.2], [-0.5, 0.1], [2.0, 1.0]])
# These partial autocorrelations give x_i = 0.8 x_{i-1} - 0.6 x_{i-2} + an innovation.
SECOND_ORDER = {"model": {"ar_order": 2}, "phi": 0.5, "phi_lag": -0.6, "beta": BETA}
COMPANION = np.array([[0.8, -0.6], [1, 0]])
RAIN = np.array([[10.0], [30.0], [10.0], [30.0]])  # its mean is 20, and its spread 10
DRIFT = {"model": {"drift": True}, "drift": BETA / 10, "phi_drift": 0.9, "drift_ratio": 0.4}
VOLATILITY = np.array([0.0, -1.0, 0.5, 1.0])
VOLATILE = {"model": {"stochastic_volatility": True}, "noise_volatility": VOLATILITY}
VOLATILE |= {"phi_noise": 0.6, "sigma_noise": 0.4}


def coefficients(fit, forecast):
    """Of each draw's forecast, (draw, season, factor)."""
    smooth = forecast.log_mean.values - fit._posterior.scaling.offset(np.ones(()))
    return smooth.reshape(4 * DRAWS, -1, POINTS) @ BASIS


def test_a_second_order_forecast_goes_on_from_two_seasons():
    fit = fake_fit(curves(POINTS), draws=DRAWS, **SECOND_ORDER)
    drawn, variance = coefficients(fit, fit.forecast(3)), 0
    for step, each in enumerate(
        moments(fake_fit(curves(POINTS), draws=1, **SECOND_ORDER)._posterior, 3)
    ):
        mean = np.linalg.matrix_power(COMPANION, step + 1)[0] @ BETA[:-3:-1]
        variance += (0.5 * np.linalg.matrix_power(COMPANION, step)[0, 0]) ** 2
        np.testing.assert_allclose(drawn[:, step].mean(axis=0), mean, atol=0.02)
        np.testing.assert_allclose(drawn[:, step].var(axis=0), variance, rtol=0.04)
        spread = stats.norm.ppf(0.975) * np.sqrt(variance * (BASIS**2).sum(axis=1))
        np.testing.assert_allclose(each.spread(ALL)[0, 0], spread, rtol=1e-4)


@pytest.mark.parametrize("lag", [1, 2, 5])
def test_a_second_order_covariance(lag):
    stationary = linalg.solve_discrete_lyapunov(COMPANION, np.diag([0.25, 0]))
    expected = (np.linalg.matrix_power(COMPANION, lag) @ stationary)[0, 0] * BASIS @ BASIS.T
    found = fake_fit(curves(), draws=2, **SECOND_ORDER).covariance(lag)["median"]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_effect_in_a_season():
    fit = fake_fit(curves(predictors=RAIN), draws=2, alpha=[0.2, 0], beta=BETA, **DRIFT)
    np.testing.assert_allclose(fit.regression_functions()["mean"][0], 0.2 * BASIS[:, 0])
    found = fit.regression_functions(season=2021)["mean"][0]
    np.testing.assert_allclose(found, BASIS @ ([0.2, 0] + BETA[1] / 10))
    own = BETA - (RAIN - 20) * ([0.2, 0] + BETA / 10)
    np.testing.assert_allclose(fit.season_effects()["mean"], own @ BASIS.T, atol=1e-12)
    figure = fit.plot("regression", season=2021)
    assert figure.get_suptitle() == "Regression functions in season 2021"
    plt.close(figure)
    with pytest.raises(ValueError, match="2020 to 2023"):
        fit.regression_functions(season=1999)
    with pytest.raises(ValueError, match="only the plot"):
        fit.plot("basis", season=2021)


def test_a_forecast_carries_the_drift_on():
    fit = fake_fit(curves(POINTS, predictors=RAIN), draws=DRAWS, beta=BETA, **DRIFT)
    drawn = coefficients(fit, fit.forecast(predictors=[[50.0]]))[:, 0]
    errors = BETA[-1] - 10 * BETA[-1] / 10
    np.testing.assert_allclose(drawn.mean(0), 0.5 * errors + 30 * 0.9 * BETA[-1] / 10, atol=0.02)
    np.testing.assert_allclose(drawn.var(0), 0.5**2 + (3 * 0.4 * 0.5) ** 2, rtol=0.04)
    (first,) = moments(fit._posterior, 1)  # with the last predictors, one spread from their mean
    spread = stats.norm.ppf(0.975) * np.sqrt((0.5**2 + 0.2**2) * (BASIS**2).sum(axis=1))
    np.testing.assert_allclose(first.spread(ALL)[0, 0], spread, rtol=1e-4)


def test_each_season_has_its_own_noise():
    fit = fake_fit(curves(POINTS), draws=2, **VOLATILE)
    variances = (0.2 * np.exp(VOLATILITY)) ** 2
    np.testing.assert_allclose(
        fit.expected_counts()["mean"][:, 0], 50.5 * np.exp(variances / 2), 1e-5
    )
    scales = map_cells(
        fit._posterior, lambda x, m, _: x.given.noise_scale + 0 * m, observed=True, thin=1
    )
    np.testing.assert_allclose(scales[0, 0] ** 2, variances.repeat(POINTS))
    steady = fake_fit(curves(POINTS), draws=2).covariance()["median"]
    extra = 0.2**2 * np.expm1(2 * 0.4**2) * np.eye(POINTS)
    np.testing.assert_allclose(fit.covariance()["median"] - steady, extra, atol=1e-12)


def test_later_seasons_draw_their_own_noise():
    """With a huge r and huge counts, a count's log is its θ."""
    fit = fake_fit(curves(1, level=1e12), draws=DRAWS, r=1e14, **VOLATILE)
    forecast = fit.forecast(3)
    noise = (np.log(forecast.draws) - forecast.log_mean).values.reshape(4 * DRAWS, -1)
    steps = np.arange(1, 3 * POINTS) // POINTS
    expected = 0.2**2 * np.exp(2 * 0.6**steps + 2 * 0.4**2 * (1 - 0.36**steps))
    np.testing.assert_allclose(noise.var(axis=0), expected, rtol=0.07)


def test_the_prior_has_every_variable():
    data = curves((5, 7), predictors=RAIN)
    model = Model(basis=BASIS, ar_order=2, drift=True, stochastic_volatility=True)
    drawn = jaxfts.simulate_prior(data, model, draws=3).isel(chain=0, draw=0)
    assert drawn["drift"].sizes == {"predictor": 1, "season": SEASONS, "factor": 2}
    assert drawn["noise_volatility"].dims == ("place", "season")
    assert drawn["phi_lag"]["lag"].values.tolist() == [2]
    assert from_json(to_json(model)) == model != Model(basis=BASIS)
    independent = jaxfts.simulate_prior(data, Model(basis=BASIS, ar_order=0), draws=3)
    assert not independent[["phi", "phi_season"]].to_array().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ar_order": -1}, "ar_order must be"),
        ({"ar_order": 3}, "at most ar_order=2"),
        ({"ar_order": 0, "fixed": {"phi": 0.5}}, "no phi to fix"),
        ({"drift": True}, "no predictors"),
        ({"stochastic_volatility": 1}, "True or False"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxfts.fit(curves(), Model(**options))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_a_fit_with_every_option_is_saved_extended_and_warm_started(tmp_path):
    rng = np.random.default_rng(0)
    data = jaxfts.Curves(rng.poisson(20, (2, 7, POINTS)), predictors=rng.normal(size=(7, 2)))
    model = Model(factors=2, ar_order=3, drift=True, stochastic_volatility=True)
    short = {"chains": 2, "warmup": 30, "thin": 1, "progress": False, "precision": "float32"}
    whole = jaxfts.fit(data, model, draws=30, **short)
    jaxfts.fit(data, model, draws=20, **short).save(tmp_path / "fit.nc")
    loaded = jaxfts.load(tmp_path / "fit.nc")
    assert loaded.extend(10, progress=False).posterior.equals(whole.posterior)

    longer = jaxfts.Curves(rng.poisson(20, (2, 8, POINTS)), predictors=rng.normal(size=(8, 2)))
    later = jaxfts.fit(longer, model, draws=20, start=loaded, **short)
    assert np.isfinite(later.forecast(3, predictors=np.zeros((3, 2))).draws).all()
    rows = {name.split("[")[0] for name in later.summary().index}
    assert rows >= {"phi_lag", "drift_ratio", "sigma_noise", "phi_noise"}
    assert rows >= set(later.diagnostics(3).query("not judged")["quantity"])
