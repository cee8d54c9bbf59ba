import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import stats

import jaxfts
from jaxfts import Curves
from jaxfts.studies.baselines import BASELINES, arima, endemic, loglinear
from jaxfts.studies.baselines.counts import negative_binomial_score
from jaxfts.studies.baselines.series import _series
from jaxfts.studies.method import predict, targets

needs_statsforecast = pytest.mark.skipif(not find_spec("statsforecast"), reason="needs the extra")
EVERY = [
    pytest.param(name, marks=needs_statsforecast) if "SARIMA" in name else name
    for name in BASELINES
]
LEVELS = [0.025, 0.5, 0.975]


def run(name, data):
    return predict(BASELINES[name], data, np.random.default_rng(0))


def seasonal(*shape):
    mean = 100 * np.exp(np.cos(2 * np.pi * np.arange(12) / 12))
    return np.random.default_rng(1).poisson(mean, (*shape, 12)).astype(float), mean


def test_functional_baselines_by_hand():
    nan = np.nan
    values = [[1, 2, 4, nan, 8], [9, 12, nan, nan, 4], [7, nan, nan, nan, nan]]
    data = Curves(values, [1, 2, 10])
    np.testing.assert_allclose(run("Mean-FDA", data).point, [40, 40, 45, 50])
    np.testing.assert_allclose(run("RW-FDA", data).point, [60, 40, 30, 20])


def test_a_missing_season_is_bridged_by_the_seasonal_shape():
    values, mean = seasonal(12)
    values[5] = np.nan
    np.testing.assert_allclose(_series(Curves(values)).filled()[60:72], mean, rtol=0.25)


def test_negative_binomial_score_matches_scipy():
    counts, log_mean = np.array([0.0, 3, 5000]), np.array([-1, 2, 8.0])

    def oracle(shift, log_r):
        r = np.exp(log_r)
        return stats.nbinom.logpmf(counts, r, r / (r + np.exp(log_mean + shift)))

    value, by_mean, by_r = negative_binomial_score(counts, log_mean, 1.0)
    other = negative_binomial_score(counts, log_mean + 1, 2.0)[0]
    assert value - other == pytest.approx(np.sum(oracle(0, 1) - oracle(1, 2)))
    np.testing.assert_allclose(by_mean, (oracle(1e-4, 1) - oracle(-1e-4, 1)) / 2e-4, rtol=1e-5)
    assert by_r == pytest.approx(np.sum(oracle(0, 1.0001) - oracle(0, 0.9999)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("dispersion", [8.0, None])
def test_log_linear_model_recovers_its_parameters(dispersion):
    """The bounds are over four standard errors: a false alarm has probability under 10⁻³."""
    rng = np.random.default_rng(0)
    lags, size = np.array([1, 2, 52, 53]), 52 * 800
    on_counts, on_means = np.array([0.5, -0.25, 0.3, 0.1]), np.array([0.2, 0.1, -0.2, 0.1])
    counts, nu = np.full(size, 55.0), np.full(size, 4.0)
    for t in range(53, size):
        nu[t] = 0.6 + on_counts @ np.log1p(counts[t - lags]) + on_means @ nu[t - lags]
        noise = rng.gamma(dispersion, 1 / dispersion) if dispersion else 1
        counts[t] = rng.poisson(np.exp(nu[t]) * noise)
    counts[rng.choice(size, 100)] = np.nan
    model = loglinear.estimate(_series(Curves(counts.reshape(-1, 52))), dispersion is not None)
    np.testing.assert_allclose(model.on_counts, on_counts, atol=0.06)
    np.testing.assert_allclose(model.on_means, on_means, atol=0.08)
    assert model.dispersion == (dispersion and pytest.approx(dispersion, rel=0.05))


def test_endemic_epidemic_model_recovers_its_parameters():
    """The bounds are over four standard errors: a false alarm has probability under 10⁻³."""
    rng = np.random.default_rng(0)
    size = 26 * 800
    angle = 2 * np.pi * np.arange(size) / 26
    exposure = np.linspace(1e6, 3e6, size)
    growth = np.exp(-0.4 + 0.3 * np.cos(angle) - 0.2 * np.sin(angle))
    background = exposure * np.exp(-13 + 0.5 * np.sin(angle))
    counts = np.zeros(size)
    for t in range(1, size):
        counts[t] = rng.poisson(rng.gamma(6, (growth[t] * counts[t - 1] + background[t]) / 6))
    counts[rng.choice(np.arange(1, size - 1), size // 10)] = np.nan
    series = _series(Curves(counts.reshape(-1, 26), exposure.reshape(-1, 26)))
    model = endemic.estimate(series, harmonics=1, trend=False)
    np.testing.assert_allclose(model.epidemic, [-0.4, 0.3, -0.2], atol=0.06)
    units = np.log(endemic._baseline(series)[0] / exposure[0])
    np.testing.assert_allclose(model.endemic + np.array([units, 0, 0]), [-13, 0, 0.5], atol=0.12)
    assert model.dispersion == pytest.approx(6, rel=0.1)


def test_endemic_epidemic_paths_average_to_its_exact_mean():
    """Five standard errors at each of 9 steps: a false alarm has probability under 10⁻⁴."""
    prediction = run("Endemic-epidemic", Curves(seasonal(8)[0]).until(8, observed=3))
    error = prediction.draws.std(axis=0) / np.sqrt(len(prediction.draws))
    assert (abs(prediction.draws.mean(axis=0) - prediction.point) < 5 * error).all()


@needs_statsforecast
@pytest.mark.parametrize(("order", "season"), [((2, 0, 1), (1, 0, 0)), ((1, 1, 1), (1, 1, 0))])
def test_sarima_recursion_matches_a_kalman_filter(order, season):
    with warnings.catch_warnings(action="ignore"):
        from statsforecast.models import ARIMA
        from statsmodels.tsa.statespace.sarimax import SARIMAX

        rng = np.random.default_rng(0)
        shape = {"order": order, "seasonal_order": (*season, 12)}
        truth = [*[0.5, 0.2][: order[0]], 0.4, -0.4, 1.0]
        values = SARIMAX(np.zeros(600), **shape).simulate(
            truth, 600, state_shocks=rng.normal(size=600), initial_state=None, random_state=rng
        )
        fitted = ARIMA(order, 12, season, method="CSS").fit(values + 5).model_
        coefficients = dict(fitted["coef"])
        level = coefficients.pop("intercept", 0)
        filtered = SARIMAX(values + 5 - level, **shape).filter([*coefficients.values(), 1.0])
    mean, deviation = arima.extrapolate(fitted, 30)
    oracle = filtered.get_forecast(30)
    np.testing.assert_allclose(mean, level + oracle.predicted_mean, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(deviation / deviation[0], oracle.se_mean, rtol=1e-4)
    assert deviation[0] == pytest.approx(1, abs=0.12)


def test_sarima_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "statsforecast.models", None)
    with pytest.raises(ImportError, match='pip install "statsforecast'):
        run("SARIMA", Curves(seasonal(4)[0]).until(4, observed=3))


@pytest.mark.parametrize("name", EVERY)
def test_a_plain_season_is_forecast_through_gaps_in_any_units(name):
    values, mean = seasonal(15)
    values[0, :4] = values[6] = values[9, 7] = values[-1, 2] = np.nan
    data = Curves(values, np.full(15, 3.0)).until(15, observed=3)
    prediction = run(name, data)
    np.testing.assert_allclose(prediction.point, mean[2:], rtol=0.4)
    rescaled = run(name, data.replace(exposure=data.exposure * 1e6))
    np.testing.assert_allclose(rescaled.point, prediction.point, rtol=0.03)


@pytest.mark.parametrize("name", EVERY)
def test_places_are_forecast_from_their_own_last_reports(name):
    values = seasonal(3, 5)[0]
    values[0, -1, 4:] = values[1, -1, 7:] = values[1, 0] = np.nan
    data = Curves(values, places=["late", "early", "complete"])
    prediction = run(name, data)
    assert prediction.point.shape == (3, 8)
    np.testing.assert_allclose(prediction.point[0], run(name, data.place("late")).point)
    np.testing.assert_allclose(prediction.point[1, :3], values[1, -1, 4:7])
    if "FDA" not in name:
        quantiles = prediction.quantile(LEVELS)
        np.testing.assert_allclose(quantiles[:, 2], np.tile(values[2, -1, 4:], (3, 1)))
        assert (quantiles[0, 0] < quantiles[2, 0]).all()


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("case", ["zeros", "constant", "spike", "huge"])
def test_hard_series_give_finite_forecasts(name, case):
    values = {"constant": np.full((5, 12), 7.0), "huge": seasonal(5)[0] * 1e5}.get(
        case, np.zeros((5, 12))
    )
    if case == "spike":
        values[2, 6] = 500
    prediction = run(name, Curves(values).until(5, observed=2))
    assert (prediction.point >= 0).all()
    if case in ("zeros", "constant"):
        np.testing.assert_allclose(prediction.point, values[0, 0], atol=0.5)
    if "FDA" not in name:
        assert (np.diff(prediction.quantile(LEVELS), axis=0) >= 0).all()


@pytest.mark.parametrize("name", ["SARIMA", "NB-TS", "Endemic-epidemic"])
def test_too_short_a_history_is_refused_and_its_place_named(name):
    values = seasonal(2, 3)[0]
    values[:, -1, 4:] = values[0, :-1] = np.nan
    with pytest.raises(ValueError, match=r"'new'.*at least"):
        run(name, Curves(values, places=["new", "old"]))


@pytest.mark.smoke
@pytest.mark.parametrize(("season", "steps"), [(1959, 43), (1960, 44)])
def test_week_53_is_forecast_only_where_it_exists(season, steps):
    data = jaxfts.datasets.london_measles().until(season, observed=9)
    assert len(targets(data)) == steps
    for name in ("RW-FDA", "NB-TS", "Endemic-epidemic"):
        assert run(name, data).point.shape == (steps,)
