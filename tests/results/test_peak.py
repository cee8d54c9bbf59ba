import numpy as np
import pytest
import xarray as xr

from jaxfts.results.forecast import passed_peaks
from jaxfts.results.forecasts.peak import Peak
from tests.results.synthetic import POINTS, curves, fake_fit


def peak_of(rows):
    points = np.arange(1, len(rows[0]) + 1)
    coords = {"time": points, "point": ("time", points), "season": ("time", points * 0)}
    coords["date"] = ("time", np.full(len(points), "NaT", "M8[s]"))
    draws = xr.DataArray(np.array([rows], float), coords, ("chain", "draw", "time"))
    return Peak(draws, draws[0, 0] > -1)


def test_the_region_is_the_likeliest_set_and_may_be_disjoint():
    peak = peak_of(np.repeat(np.eye(6), [35, 25, 2, 8, 30, 0], axis=0) * 7)
    np.testing.assert_allclose(peak.probability, [0.35, 0.25, 0.02, 0.08, 0.3, 0])
    assert peak.region(0.9).values.tolist() == [True, True, False, False, True, False]
    assert peak.region(0.91).sum() == 4
    row = peak.summary(0.9).iloc[0]
    assert (row["point"], row["region"], row["size_median"]) == (1, "1 to 2, 5", 7)


def test_ties_share_the_peak():
    peak = peak_of([[0, 4, 1, 4]] * 2000)
    assert peak.probability.values.tolist() == [0, 0.5, 0, 0.5]
    assert set(np.unique(peak.point)) == {2, 4}
    # 4.5 standard errors: a false-alarm rate of 1e-5.
    assert (peak.point == 2).mean().item() == pytest.approx(0.5, abs=0.05)


def test_only_the_whole_season_peak_counts_what_was_observed():
    data = curves((3, 8, POINTS))
    values = data.values.copy()
    values[1:, -1, 5] = 1e6
    forecast = fake_fit(data.replace(values=values), draws=50).forecast(2)

    to_come = forecast.peak()
    assert (to_come.point.sel(place="B") > 8).all()
    np.testing.assert_array_equal(to_come.size[..., 0], forecast.draws[..., 0, :9].max("time"))
    assert (to_come.size.sel(place="C") == 1e6).all()
    whole = forecast.peak(whole_season=True).summary().set_index("place")
    assert whole.loc["B", ["size_lower", "point", "probability"]].tolist() == [1e6, 6, 1]
    np.testing.assert_array_equal(forecast.peak(2024).size, forecast.draws[..., 9:].max("time"))
    with pytest.raises(ValueError, match=r"\[2023, 2024\]"):
        forecast.peak(1999)


def test_a_peak_has_passed_where_a_higher_count_is_unlikely():
    data = curves((5, 5, 0))
    values = data.values.copy()
    values[0, -1, :5], values[1, -1, 2] = 1, 250
    forecast = fake_fit(data.replace(values=values), draws=200).forecast()
    (row,) = passed_peaks(forecast).itertuples()
    assert (row.place, row.size, row.point) == ("B", 250, 3)
    assert row.chance == (forecast.peak().size.sel(place="B") > 250).mean() < 0.5
