"""The rules here are those of hubverse's "Model output" page and FluSight's submission guide."""

import numpy as np
import pandas as pd
import pytest

from jaxfts.files import write_csv
from tests.results.synthetic import POINTS, SEASONS, curves, fake_fit, weekly_dates

LEVELS = "0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5 0.55 0.6 0.65 0.7 0.75 0.8 0.85 "
LEVELS += "0.9 0.95 0.975 0.99"
LATEST = str(weekly_dates()[-1, 5])


@pytest.fixture(scope="module")
def forecast():
    data = curves((4, 6), places=["01", "US"], dates=weekly_dates())
    return fake_fit(data, draws=100).forecast()


@pytest.fixture(scope="module")
def table(forecast, tmp_path_factory):
    path = tmp_path_factory.mktemp("hub") / "hub.csv"
    write_csv(forecast.to_hubverse(target="wk inc flu hosp", samples=10), path)
    return pd.read_csv(path, dtype=str).astype({"value": float})


def test_columns_and_keys(table):
    assert " ".join(table) == (
        "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert set(table["location"]) == {"01", "US"}
    assert set(table["reference_date"]) == {LATEST}
    assert not table.duplicated(table.columns[:-1]).any()
    assert (table["value"] >= 0).all()


def test_horizons_count_weeks_from_the_latest_report(table):
    rows = table.dropna(subset="horizon").astype({"horizon": int})
    days = (pd.to_datetime(rows["target_end_date"]) - pd.Timestamp(LATEST)).dt.days
    assert (days == 7 * rows["horizon"]).all()
    assert rows.groupby("location")["horizon"].min().to_dict() == {"01": -1, "US": 1}


def test_quantiles_have_the_23_levels_as_text(table, forecast):
    rows = table[table["output_type"] == "quantile"]
    for _, task in rows.groupby(["location", "target", "horizon"], dropna=False):
        assert task["output_type_id"].tolist() == LEVELS.split()
        assert task["value"].is_monotonic_increasing
    found = rows.query("location == 'US' and horizon == '2' and output_type_id == '0.15'")
    assert found["value"].item() == np.sort(forecast.draws.sel(place="US", time=4), axis=None)[59]


def test_a_sample_is_one_draw_across_horizons_and_places(table, forecast):
    rows = table[table["output_type"] == "sample"]
    draws = forecast.draws.values[..., ~forecast.observed.values].reshape(400, -1)
    assert set(rows["output_type_id"]) == {str(number) for number in range(1, 11)}
    for _, path in rows.groupby("output_type_id"):
        assert (draws == path["value"].to_numpy()).all(axis=1).any()


def test_the_peak_has_no_horizon_and_its_weeks_sum_to_one(table):
    peaks = table[table["target"].str.startswith("peak")]
    assert peaks[["horizon", "target_end_date"]].isna().all(axis=None)
    for _, weeks in peaks[peaks["output_type"] == "pmf"].groupby("location"):
        assert weeks["output_type_id"].tolist() == weekly_dates()[-1].astype(str).tolist()
        assert weeks["value"].sum() == pytest.approx(1)


def test_options_choose_the_rows(forecast):
    codes, later = {"01": "02", "US": "X"}, weekly_dates()[-1, 6]
    table = forecast.to_hubverse(later, location=codes, horizons=[0, 1], samples=0, peaks=False)
    assert len(table) == 2 * 2 * 23
    assert set(table["location"]) == {"02", "X"}
    assert table["target_end_date"][0] == str(later)


def test_horizons_step_over_a_week_that_the_data_leaves_out():
    dates = weekly_dates() + 7 * (np.arange(POINTS) >= 8)
    dates += 7 * np.arange(SEASONS)[:, None]
    forecast = fake_fit(curves(6, dates=dates, name="Leeds"), draws=5).forecast()
    table = forecast.to_hubverse(samples=0, peaks=False)
    assert table["horizon"].unique().tolist() == [1, 2, 4, 5, 6, 7]


def test_monthly_horizons_in_a_new_season():
    months = np.arange("2020-01", "2024-01", dtype="M8[M]").reshape(SEASONS, POINTS)
    data = curves(POINTS, dates=months.astype("M8[D]"), name="Leeds")
    table = fake_fit(data, draws=5).forecast(2).to_hubverse(samples=0, peaks=False)
    assert set(table["reference_date"]) == {"2023-12-01"}
    assert table["horizon"].unique().tolist() == list(range(1, 25))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reference_date": "2020-10-04"}, "7-day periods"),
        ({"reference_date": "03/10/2020"}, "such as 2024-11-23"),
        ({"location": "06"}, "its own location"),
        ({"location": {"01": "a"}}, "no code for 'US'"),
        ({"location": {"01": 1, "US": 2}}, "leading zeros"),
        ({"horizons": [99]}, "from -1 to 6"),
        ({"samples": 401}, "400 draws"),
    ],
)
def test_bad_options_are_refused(forecast, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        forecast.to_hubverse(**arguments)


def test_undated_data_is_refused():
    with pytest.raises(ValueError, match="needs dates"):
        fake_fit(curves(), draws=50).forecast().to_hubverse(location="US")


def test_the_table_says_which_round_its_date_names(forecast, caplog):
    following = str(weekly_dates()[-1, 6])
    with caplog.at_level("INFO", "jaxfts"):
        forecast.to_hubverse(samples=0)
        forecast.to_hubverse(following, samples=0)
    default, given = caplog.records
    assert default.levelname == "WARNING"
    assert f"round of {LATEST}, the latest report" in default.message
    assert f"`reference_date={following}`" in default.message
    assert (given.levelname, f"round of {following}" in given.message) == ("INFO", True)
