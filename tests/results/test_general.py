"""A model with a user's term and family gives a whole ``Fit``."""

import numpy as np
import pytest
import xarray as xr

import jaxfts
from jaxfts import studies
from jaxfts.families import ZeroInflatedNegativeBinomial
from jaxfts.terms import DayOfWeek
from tests import outside

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]

MODEL = jaxfts.Model(outside.ZeroInflated(), 2).add(outside.Holiday(9))
SHORT = {"chains": 2, "warmup": 300, "draws": 300, "thin": 1, "progress": False}
SEASONS, POINTS, GATE, HOLIDAY = 12, 14, 0.15, -1.2


def counts(log_mean, seed=0):
    rng = np.random.default_rng(seed)
    wave = np.cos(2 * np.pi * np.arange(log_mean.shape[1]) / log_mean.shape[1])
    mean = np.exp(5 + log_mean - wave + rng.normal(0, 0.3, (len(log_mean), 1)))
    return rng.negative_binomial(60, 60 / (60 + mean)) * (rng.random(mean.shape) > GATE) * 1.0


def data(seed=0):
    values = counts(np.tile(HOLIDAY * (np.arange(POINTS) == 9), (SEASONS, 1)), seed)
    return jaxfts.Curves(values).until(SEASONS, observed=5)


@pytest.fixture(scope="module")
def fit():
    return jaxfts.fit(data(), MODEL, **SHORT)


def assert_near(draws, truth, spread):
    """Within five of the posterior's standard deviations, which must be under ``spread``."""
    mean, deviation = draws.mean(["chain", "draw"]), draws.std(["chain", "draw"])
    assert (abs(mean - truth) < 5 * deviation).all()
    assert (deviation < spread).all()


def test_the_parameters_are_found_and_reach_the_forecast(fit):
    """The false-alarm rate is under 10⁻⁴."""
    assert_near(fit.posterior["holiday"], HOLIDAY, 0.15)
    assert_near(fit.posterior["gate"], GATE, 0.04)
    forecast = fit.forecast()
    assert (forecast.draws.values == 0).mean() == pytest.approx(
        fit.posterior["gate"].values.mean(), abs=0.025
    )
    medians = np.log(forecast.summary().set_index("point")["median"])
    assert medians[10] - medians[[9, 11]].mean() == pytest.approx(HOLIDAY, abs=0.4)
    assert forecast.peak().size.min() > 0


@pytest.mark.parametrize("seed", range(1, 6))
def test_no_first_leap_ends_where_the_density_is_rounding_error(seed):
    """NumPyro's negative binomial is so from a size of about 10¹⁵."""
    start = jaxfts.fit(data(), MODEL, seed=seed, **SHORT | {"warmup": 0}).posterior
    assert start["size"].max() < 1e4


def test_the_summaries_have_them(fit):
    assert {"holiday", "gate", "size"} <= set(fit.summary().index)
    (likelihood,) = fit.to_arviz().log_likelihood.data_vars.values()
    zeros = data().values[np.isfinite(data().values)] == 0
    gate = np.log(fit.posterior["gate"].values).mean()
    assert likelihood.values[..., zeros].mean() == pytest.approx(gate, abs=0.05)


def test_a_saved_fit_opens_without_the_classes_and_forecasts_with_them(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    bare = jaxfts.load(path)
    xr.testing.assert_identical(bare.posterior, fit.posterior)
    for action in bare.forecast, lambda: bare.extend(5, progress=False):
        with pytest.raises(ValueError, match=r"jaxfts\.load\(path, model=model\)"):
            action()
    bare.save(path)
    whole = jaxfts.load(path, model=MODEL)
    xr.testing.assert_identical(whole.forecast().draws, fit.forecast().draws)
    with pytest.raises(ValueError, match=r"point is 8, and the file has 9"):
        jaxfts.load(path, model=jaxfts.Model(outside.ZeroInflated(), 2).add(outside.Holiday(8)))


def test_a_checkpoint_goes_on_as_one_run_would(fit, tmp_path):
    path = tmp_path / "run.nc"
    jaxfts.fit(data(), MODEL, checkpoint=path, **SHORT | {"draws": 100})
    resumed = jaxfts.fit(data(), MODEL, checkpoint=path, **SHORT)
    np.testing.assert_allclose(resumed.posterior["holiday"], fit.posterior["holiday"])


def test_a_warm_start_begins_near_the_last_draws(fit):
    warm = jaxfts.fit(data(), MODEL, start=fit, **SHORT | {"warmup": 0})
    assert abs(warm.posterior["holiday"][:, 0] - fit.posterior["holiday"].mean()).max() < 0.5


@pytest.mark.slow
def test_a_study_batches_it_and_names_it():
    method = studies.FTS(MODEL, chains=2, warmup=300, draws=200)
    study = jaxfts.backtest(data(), method, seasons=[10, 11], observed=[5], progress=False)
    assert study.failures.empty
    assert set(study.forecasts["method"]) == {"ZeroInflated-FTS + Holiday"}


@pytest.mark.slow
def test_the_shipped_ones_find_a_weekly_pattern_among_lost_reports(tmp_path):
    """A season has 30 days, so each begins on another weekday. False alarms are under 10⁻⁴."""
    effects = np.array([0.4, 0.2, 0.1, 0.1, 0.0, -0.3, -0.5])
    days = np.arange(8 * 30).reshape(8, 30)
    daily = jaxfts.Curves(counts(effects[days % 7]), dates=np.datetime64("2024-01-01") + days)
    model = jaxfts.Model(ZeroInflatedNegativeBinomial(), 2).add(DayOfWeek())
    jaxfts.fit(daily, model, **SHORT).save(tmp_path / "fit.nc")
    fit = jaxfts.load(tmp_path / "fit.nc")
    assert_near(fit.posterior["day_of_week"], effects, 0.06)
    assert_near(fit.posterior["gate"], GATE, 0.04)
    ahead = np.diff(fit.forecast().log_mean.mean(["chain", "draw"]))
    assert np.corrcoef(ahead, np.diff(effects[(240 + np.arange(30)) % 7]))[0, 1] > 0.8
