"""The library's own model in a study. Every fit here has one shape, so the sweep compiles once."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

from jaxfts import Curves, Fit, Model, backtest
from jaxfts.studies import FTS, calibrate, parameter_study, run_study
from jaxfts.studies.baselines import BASELINES
from tests.studies.toys import monthly

# The runs are short.
pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")

SHORT = FTS(Model(factors=2), chains=1, warmup=60, draws=100)
ORIGINS = {"seasons": [2014, 2017], "observed": [0, 5]}
PREDICTED = ["forecast", "median", "lower", "upper", "shortest_lower", "shortest_upper"]


def with_trend(data):
    return data.replace(predictors={"trend": np.arange(8.0)})


@pytest.fixture(scope="module")
def data():
    return with_trend(monthly())


@pytest.fixture(scope="module")
def study(data):
    return backtest(data, SHORT, **ORIGINS)


def test_its_forecasts_follow_the_counts(study):
    """The counts span a factor of seven, so a forecast that is shifted in time would fail."""
    table = study.select(observed=5).forecasts
    assert np.corrcoef(table["forecast"], table["truth"])[0, 1] > 0.8
    assert (study.runs[["ess", "seconds", "cpu_seconds"]] > 0).all(axis=None)
    assert len(study.peaks) == 4


def test_nothing_after_an_origin_reaches_its_forecast(data, study):
    """The offset, the predictors' scale and the starting values all come from the data."""
    values, exposure, trend = data.values.copy(), data.exposure.copy(), data.predictors.copy()
    values[4, 5:], values[5:], exposure[5:], trend[5:] = 10**6, 0, 1e9, -500
    tampered = data.replace(values=values, exposure=exposure, predictors=trend)
    methods = [SHORT, *(name for name in BASELINES if "SARIMA" not in name)]
    before, after = (backtest(each, methods, **ORIGINS) for each in (data, tampered))
    pd.testing.assert_frame_equal(
        before.select(season=2014).forecasts[PREDICTED],
        after.select(season=2014).forecasts[PREDICTED],
        check_exact=True,
    )

    # The check has teeth: the last count before the origin does reach the forecast.
    values = data.values.copy()
    values[4, 4] += 1
    nudged = backtest(data.replace(values=values), SHORT, **ORIGINS)
    forecasts = [
        each.select(season=2014, observed=5).forecasts["forecast"] for each in (study, nudged)
    ]
    assert not forecasts[0].equals(forecasts[1])


def test_batches_change_no_result_and_compile_nothing(data, study, caplog):
    with jax.log_compiles():
        regrouped = backtest(data, replace(SHORT, batch=3), **ORIGINS)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    pd.testing.assert_frame_equal(regrouped.forecasts, study.forecasts, check_exact=True)


def test_a_replicate_is_not_padded_by_its_batch(data):
    def generator(rng):
        return data.since(2010 + int(rng.integers(2))), 5

    together, alone = (
        run_study(generator, replace(SHORT, batch=batch), replicates=4) for batch in (4, 1)
    )
    pd.testing.assert_frame_equal(together.forecasts, alone.forecasts, check_exact=True)


def test_separate_fits_keep_each_place_in_its_row():
    data = with_trend(monthly(["small", "large"]))
    data = data.replace(values=data.values * np.array([1, 100])[:, None, None])
    study = backtest(data, replace(SHORT, joint=False), seasons=2017, observed=5)
    means = study.forecasts.groupby("place")["forecast"].mean()
    assert 50 < means["large"] / means["small"] < 200
    assert means["total"] == pytest.approx(means["small"] + means["large"])


def test_a_place_that_cannot_be_fitted_is_named_and_other_tasks_go_on():
    data = with_trend(monthly(["old", "new"]))
    values = data.values.copy()
    values[1, :4] = np.nan
    with pytest.warns(RuntimeWarning, match="in the fit of new"):
        study = backtest(data.replace(values=values), replace(SHORT, joint=False), **ORIGINS)
    assert study.failures["season"].tolist() == [2014, 2014]
    assert study.forecasts["season"].unique().tolist() == [2017]


def trending(rng, effect):
    """Poisson counts whose log mean rises by `effect` a season, in the shape of `data`."""
    mean = np.exp(4 + np.sin(np.arange(12) / 2) + effect * np.arange(8)[:, None])
    return with_trend(Curves(rng.poisson(mean))), {"effect": effect, "expected": mean}


def parameters(method=SHORT, **options):
    quantities = {"effect": Fit.regression_functions, "expected": "expected"}
    grid = {"effect": [-0.2, 0.3]}
    return parameter_study(trending, quantities, grid=grid, methods=method, replicates=2, **options)


def test_a_parameter_study_finds_the_truth_and_compiles_nothing(study, caplog):
    """The effect's standard error is near 0.01, and the scenarios lie 0.5 apart."""
    with jax.log_compiles():
        found, regrouped = parameters(), parameters(replace(SHORT, batch=1))
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    pd.testing.assert_frame_equal(found.estimates, regrouped.estimates, check_exact=True)
    assert (found.scores().loc["effect", "rmse"] < 0.1).all()
    curves = found.estimates.query("quantity == 'expected'")
    assert np.corrcoef(curves["estimate"], curves["truth"])[0, 1] > 0.95


def test_a_calibration_keeps_the_designs_level_and_compiles_nothing(data, study, caplog):
    """A level taken from each replicate would give each a prior that it was not drawn from."""
    levels = []

    def forecast(fit):
        levels.append(float(fit._run.scaling.level))
        return fit.forecast(predictors=[[8.0]]).log_mean[..., -1]

    quantities = {"forecast": forecast, "shapes": "shapes", "curves": "curves"}
    with jax.log_compiles():
        calibration = calibrate(data, SHORT, quantities=quantities, replicates=2)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert calibration.scores()["replicates"].tolist() == [2] * 7
    assert levels == [pytest.approx(np.log((data.values + 0.5) / data.exposure).mean())] * 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_gives_the_same_estimates_and_ranks(data, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        estimates = parameters(client=client).estimates
        ranks = calibrate(data, SHORT, replicates=2, client=client).ranks
    pd.testing.assert_frame_equal(estimates, parameters().estimates)
    pd.testing.assert_frame_equal(ranks, calibrate(data, SHORT, replicates=2).ranks)
