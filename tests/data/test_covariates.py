"""Covariates and releases in `Curves`, and the covariates' values in a forecast's plan."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxfts import Curves, Model
from jaxfts.data.exclusion import without
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.results.forecasts.seasons import plan, upcoming
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Run, Settings
from jaxfts.studies import FTS
from jaxfts.studies.engine.identity import digest
from jaxfts.studies.forecasts.forecasters import Sampled
from jaxfts.studies.forecasts.tasks import Origins

DATES = np.arange("2020-01", "2023-01", dtype="M8[M]").astype("M8[D]").reshape(3, 12)
COUNTS = np.arange(72.0).reshape(2, 3, 12) + 10
COUNTS[:, -1, 8:] = np.nan
HEAT = np.arange(72.0).reshape(2, 3, 12) / 7
RELEASES = np.stack([COUNTS - 2, COUNTS - 1])
PLAIN = Curves(COUNTS, seasons=[2020, 2021, 2022], places=["A", "B"], dates=DATES)
FULL = PLAIN.replace(covariates={"heat": HEAT, "rain": -HEAT[0]}, releases=RELEASES)
UNKNOWN = PLAIN.replace(covariates={"heat": np.where(np.isnan(COUNTS), np.nan, HEAT)})
TWO_LEFT = FULL.replace(values=np.nan_to_num(COUNTS)).until(2022, 10)


@pytest.mark.parametrize(
    ("given", "expected", "name"),
    [
        (HEAT, HEAT, "w1"),
        (HEAT[..., None], HEAT, "w1"),
        (HEAT[0], HEAT[0], "w1"),
        (HEAT[0, ..., None], HEAT[0], "w1"),
        (HEAT[0, 0], HEAT[0, 0], "w1"),
        ({"heat": HEAT.tolist()}, HEAT, "heat"),
        (pd.DataFrame(HEAT[0], [2020, 2021, 2022])[::-1], HEAT[0], "w1"),
        (pd.Series(HEAT[0].ravel(), DATES.ravel(), name="heat")[::-1], HEAT[0], "heat"),
        (pd.DataFrame({"date": DATES.ravel().astype(str), "h": HEAT[0].ravel()}), HEAT[0], "h"),
    ],
)
def test_every_form_gives_a_value_for_each_cell(given, expected, name):
    data = PLAIN.replace(covariates=given)
    assert data.covariate_names == (name,)
    np.testing.assert_equal(data.covariates, np.broadcast_to(expected, COUNTS.shape)[..., None])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": {"heat": np.where(HEAT == 2, np.nan, HEAT)}}, "'heat'.*'A'.*2021-03-01"),
        ({"covariates": np.where(np.isnan(COUNTS), np.inf, HEAT)}, "must be finite"),
        ({"covariates": [1, 2, 3]}, "predictors="),
        ({"covariates": {"heat": HEAT[:, :2]}}, "'heat' has shape"),
        ({"covariates": {}}, "empty"),
        ({"covariates": HEAT, "covariate_names": ["a", "b"]}, "2 names"),
        ({"covariates": pd.Series([1, 2], DATES[0, [0, 0]])}, "two rows for 2020-01-01"),
        ({"releases": COUNTS}, "first axis of releases"),
        ({"releases": RELEASES - 9}, r"releases\[0\].*negative"),
    ],
)
def test_bad_ones_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        PLAIN.replace(**changes)


def test_they_follow_the_counts():
    part = FULL.since(2021).select(["B", "A"]).place("B")
    assert part.covariate_names == ("heat", "rain")
    np.testing.assert_equal(part.covariates, np.stack([HEAT[1, 1:], -HEAT[0, 1:]], axis=-1))
    np.testing.assert_equal(part.releases, RELEASES[:, 1, 1:])
    np.testing.assert_equal(seasons_of(FULL)[1].covariates[..., 0], HEAT[:, 1])
    assert seasons_of(PLAIN.place("A"))[0].covariates.shape == (1, 12, 0)
    assert FULL.replace(covariates=2 * FULL.covariates).covariate_names == ("heat", "rain")
    assert FULL.replace(covariates=None).covariate_names == ()
    scattered = Curves.from_points([[1, 3], [2]], [[5, 6], [7]], covariates={"h": [[1, 2], [3]]})
    np.testing.assert_equal(scattered.covariates[..., 0], [[1, np.nan, 2], [np.nan, 3, np.nan]])


def test_a_cut_keeps_future_covariates_and_drops_the_releases():
    np.testing.assert_equal(FULL.until(2021, 3).covariates, FULL.covariates[:, :2])
    assert FULL.until(2021).releases is FULL.until(2022, 7).releases is None
    np.testing.assert_equal(FULL.until(2022, 8).releases, RELEASES)


def test_an_excluded_count_leaves_the_releases_too():
    expected = RELEASES.copy()
    expected[:, 1, 1, 2] = np.nan
    np.testing.assert_equal(without(FULL, "B:2021-03").releases, expected)


def test_they_are_stored_and_pickled(tmp_path):
    FULL.to_dataset().to_netcdf(tmp_path / "curves.nc", engine="h5netcdf")
    stored = Curves.from_dataset(xr.load_dataset(tmp_path / "curves.nc", engine="h5netcdf"))
    for copy in (stored, pickle.loads(pickle.dumps(FULL))):
        assert copy.covariate_names == ("heat", "rain")
        np.testing.assert_equal((copy.covariates, copy.releases), (FULL.covariates, RELEASES))


def test_a_study_is_known_by_its_covariates_and_not_its_releases():
    assert digest(PLAIN) == digest(PLAIN.replace(releases=RELEASES)) != digest(UNKNOWN)
    assert digest(UNKNOWN) != digest(UNKNOWN.replace(covariates=UNKNOWN.covariates + 1))


def test_a_checkpoint_is_known_by_what_the_model_reads():
    job = Job.new(PLAIN.replace(releases=RELEASES), Model(factors=2), Settings())

    def matches(data):
        return job.has_data_of(Run(data, job.model, job.settings, job.scaling, {}, {}, {}, {}, 0))

    assert matches(PLAIN)
    assert not matches(UNKNOWN)
    assert not matches(PLAIN.replace(values=COUNTS + 1))


def test_a_backtest_is_not_stopped_by_cells_that_it_cannot_score():
    case = Origins(UNKNOWN, (2022,), (3,), None, 0).case(0)
    ((known, _),) = Sampled(FTS())._parts(case)
    (season,), _ = plan(known, Model(), 1)
    np.testing.assert_equal(season.covariates[:, :8, 0], HEAT[:, -1, :8])


def ahead(data, count=1, **given):
    seasons, _ = plan(data, Model(), count, **given)
    return np.concatenate([each.covariates[:, each.ahead.any(axis=0)] for each in seasons], axis=1)


@pytest.mark.parametrize(
    "given",
    [
        HEAT[0, -1, 8:],
        HEAT[0, -1, 8:, None],
        HEAT[0, -1:],
        HEAT[[0, 0], -1:, :, None],
        {"heat": HEAT[[0, 0], -1, 8:]},
        pd.DataFrame({"heat": HEAT[0, -1, 8:]}),
        pd.Series(HEAT[0].ravel(), DATES.ravel()),
        pd.DataFrame({"date": DATES[-1], "heat": HEAT[0, -1], "other": 1})[::-1],
    ],
)
def test_the_rest_of_a_season_can_be_given_in_any_form(given):
    np.testing.assert_equal(ahead(UNKNOWN, covariates=given)[..., 0], HEAT[[0, 0], -1, 8:])


def test_given_values_replace_only_those_to_forecast():
    np.testing.assert_equal(ahead(FULL), FULL.covariates[:, -1, 8:])
    (season,), _ = plan(FULL, Model(), 1, covariates={"rain": 5})
    expected = FULL.covariates[:, -1].copy()
    expected[:, 8:, 1] = 5
    np.testing.assert_equal(season.covariates, expected)
    assert np.isnan(upcoming(FULL, 2)[1].covariates).all()
    new = np.arange(24.0).reshape(1, 12, 2)
    both = np.concatenate([FULL.covariates[1, -1, 8:], new[0]])
    np.testing.assert_equal(ahead(FULL, 2, covariates=new)[1], both)


@pytest.mark.parametrize(
    ("data", "count", "given", "message"),
    [
        (UNKNOWN, 1, None, "'heat' has no finite value for 2022-09-01 in 'A'.*covariates="),
        (UNKNOWN.replace(dates=None), 1, [1, 2, np.nan, 4], "point 11 of 2022"),
        (FULL, 2, {"heat": 1}, "'rain' has no finite value for 2023-01-01"),
        (FULL, 1, {"rain": np.inf}, "'rain' has no finite value"),
        (FULL, 1, {"snow": 1}, "no covariate 'snow'"),
        (FULL, 1, np.ones(4), "last axis for heat, rain"),
        (UNKNOWN, 1, [1, 2, 3], "each of the 4 points"),
        (TWO_LEFT, 1, {"heat": [[1], [2]]}, "two ways"),
        (PLAIN, 1, 1, "the fit has none"),
    ],
)
def test_a_forecast_without_its_covariates_is_refused(data, count, given, message):
    with pytest.raises(ValueError, match=message):
        plan(data, Model(), count, covariates=given)
