"""Forecasts from made-up posteriors. Each statistical check has a false-alarm rate under 1e-4."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxfts import Curves
from tests.results.synthetic import BASIS, POINTS, SEASONS, curves, fake_fit, weekly_dates

ALPHA = 1e-4
# The offset makes the mean of log(count + 1/2) the zero of the curve.
LEVEL = np.log(50.5)


def coefficients(forecast, season):
    """β, recovered from the curve of a whole season."""
    curve = forecast.log_mean.values[..., forecast.log_mean["season"].values == season]
    return (curve - LEVEL) @ BASIS


def test_the_open_season_is_forecast_from_its_last_report():
    data = curves(5, dates=weekly_dates())
    values = data.values.copy()
    values[-1, 2] = np.nan
    forecast = fake_fit(data.replace(values=values), beta=[1.0, 2.0]).forecast()

    assert forecast.draws.dims == forecast.log_mean.dims == ("chain", "draw", "time")
    assert forecast.draws["time"].values.tolist() == list(range(1, 8))
    assert forecast.draws["point"].values.tolist() == list(range(6, 13))
    np.testing.assert_array_equal(forecast.draws["date"], weekly_dates()[-1, 5:])
    curve = LEVEL + BASIS[5:] @ [1.0, 2.0]
    np.testing.assert_allclose(forecast.log_mean[2, 7], curve, atol=1e-5)
    np.testing.assert_allclose(forecast.mean, np.exp(curve + 0.2**2 / 2), rtol=1e-5)
    assert forecast.notes == ()


@pytest.mark.parametrize(("observed", "season"), [(0, 2023), (POINTS, 2024)])
def test_an_empty_season_is_forecast_whole_and_a_complete_one_gives_the_next(observed, season):
    forecast = fake_fit(curves(observed), draws=5).forecast()
    assert forecast.draws["season"].values.tolist() == [season] * POINTS


def test_a_point_that_the_calendar_lacks_is_never_forecast():
    dates = pd.date_range("2020-01-04", "2024-12-31", freq="7D")
    grid = np.full((5, 53), "NaT", "M8[D]")
    for row, year in enumerate(range(2020, 2025)):
        grid[row, : (dates.year == year).sum()] = dates[dates.year == year]
    data = Curves(np.where(np.isnat(grid), np.nan, 9.0), dates=grid, seasons=range(2020, 2025))
    basis = np.linalg.qr(np.vander(np.arange(53.0), 2))[0]

    forecast = fake_fit(data.until(2021), basis=basis, draws=5).forecast(3)
    assert forecast.summary().groupby("season").size().to_dict() == {2022: 53, 2023: 52, 2024: 52}
    np.testing.assert_array_equal(forecast.draws["date"], dates[dates.year >= 2022])


def test_later_seasons_follow_the_autoregression():
    mu, beta, phi, scale = np.array([1.0, -1.0]), np.array([3.0, 2.0]), np.array([0.8, -0.5]), 0.4
    fit = fake_fit(curves(), beta=beta, mu=mu, phi=phi, sigma_eta=scale, nu=4)
    forecast = fit.forecast(3)
    second, third = coefficients(forecast, 2024), coefficients(forecast, 2025)
    shocks = np.stack([second - mu - phi * (beta - mu), third - mu - phi * (second - mu)]) / scale
    assert stats.kstest(shocks.ravel(), stats.t(4).cdf).pvalue > ALPHA
    assert stats.spearmanr(shocks[0].ravel(), shocks[1].ravel()).pvalue > ALPHA


def test_predictors_move_the_mean_and_only_the_residual_persists():
    table = pd.DataFrame({"trend": [0.0, 1, 2, 3], "rain": [5.0, 1, 4, 2]})
    alpha, beta = np.array([[0.5, 0.1], [-0.2, 0.3]]), np.array([2.0, 1.0])
    fit = fake_fit(curves(POINTS, predictors=table), alpha=alpha, beta=beta, sigma_eta=0, draws=2)
    centre = table.mean().to_numpy()
    expected = ([4, 9] - centre) @ alpha + 0.5 * (beta - ([3, 2] - centre) @ alpha)
    by_season = pd.DataFrame({"trend": [3, 4], "rain": [2, 9]}, index=[2023, 2024])
    row = pd.Series({"rain": 9, "trend": 4})
    for given in ([4, 9], [[4, 9]], pd.DataFrame({"rain": [9], "trend": [4]}), by_season, row):
        found = coefficients(fit.forecast(predictors=given), 2024)
        np.testing.assert_allclose(found[0, 0], expected, atol=1e-5)


def test_places_share_the_season_effect_and_keep_their_own_means():
    own = np.array([[1.0, 0.0], [-1.0, 0.5]])
    values = {"place_mean": own, "season_effect": 2.0, "phi_season": -0.5, "sigma_season": 0.3}
    fit = fake_fit(curves((POINTS, POINTS)), beta=(own + 3)[:, None], sigma_eta=0, **values)
    shared = coefficients(fit.forecast(), 2024) - own - 0.5 * 1.0
    np.testing.assert_allclose(shared[:, :, 0], shared[:, :, 1], atol=1e-5)
    assert stats.kstest(shared[:, :, 0].ravel(), stats.norm(-1.0, 0.3).cdf).pvalue > ALPHA


def test_exposure_is_carried_forward_with_a_note_unless_given():
    fit = fake_fit(curves(exposure=[1e3, 1e3, 1e3, 2e3]), sigma_eta=0, draws=200)
    carried, given = fit.forecast(2), fit.forecast(2, exposure=6e3)
    assert carried.notes == ("Exposure for 2024 is carried forward from 2023.",)
    assert given.notes == ()
    np.testing.assert_allclose(carried.mean, carried.mean[0], rtol=1e-5)
    np.testing.assert_allclose(given.mean / carried.mean, [1] * 7 + [3] * POINTS, rtol=1e-5)
    both = fit.forecast(2, exposure=[4e3, 2e3])
    np.testing.assert_allclose(both.mean / carried.mean, [2] * 7 + [1] * POINTS, rtol=1e-5)


@pytest.mark.parametrize(
    ("exposure", "ratios"),
    [
        ({2025: 4e3, 2024: 2e3}, [1, 2, 4]),
        ({2022: 9e3, 2023: 3e3, 2024: 2e3, 2025: 4e3, 2026: 9e3}, [3, 2, 4]),
    ],
)
def test_exposure_indexed_by_season_goes_to_those_seasons(exposure, ratios):
    fit = fake_fit(curves(exposure=1e3), sigma_eta=0, draws=2)
    ratio = fit.forecast(3, exposure=pd.Series(exposure)).mean / fit.forecast(3).mean
    np.testing.assert_allclose(ratio, np.repeat(ratios, [7, POINTS, POINTS]), rtol=1e-5)


def test_the_units_of_exposure_change_no_draw():
    exposure = np.array([1.0, 1.1, 1.2, 1.3])
    small, large = (fake_fit(curves(exposure=exposure * unit), draws=50) for unit in (1, 1e6))
    np.testing.assert_array_equal(small.forecast(2).draws, large.forecast(2).draws)


def test_binomial_counts_stay_within_their_trials():
    fit = fake_fit(curves(trials=100), "binomial", draws=200)
    forecast = fit.forecast(2, trials=np.arange(POINTS)[None])
    assert (forecast.draws.values[..., 7:] <= np.arange(POINTS)).all()
    np.testing.assert_allclose(forecast.mean[:7], 50, rtol=1e-4)


def test_gaussian_forecasts_undo_the_square_root():
    values = np.tile([[16.0], [64.0]], (2, POINTS))
    data = Curves(values, 4.0).until(SEASONS, 0)
    fit = fake_fit(data, "gaussian", beta=[np.sqrt(POINTS), 0], sigma_eps=0, draws=2)
    np.testing.assert_allclose(fit.forecast().draws, 4 * np.nanvar(np.sqrt(data.values / 4)))


SHIFTED = pd.Series({2023: 3.0, 2024: 4.0})
TREND = {"predictors": pd.DataFrame({"trend": [0.0, 1, 2, 3]})}


@pytest.mark.parametrize(
    ("data", "family", "arguments", "message"),
    [
        ({}, "poisson", {"seasons": 0}, "seasons must be a whole number from 1 up, not 0"),
        ({}, "poisson", {"seasons": 1.5}, "whole number"),
        ({}, "poisson", {"exposure": 5}, "had no exposure"),
        ({}, "poisson", {"trials": 5}, "binomial family"),
        ({}, "poisson", {"predictors": [1]}, "the fit has none"),
        ({"exposure": 9}, "poisson", {"seasons": 2, "exposure": 0}, "positive, but 2024 has 0"),
        ({"exposure": 9}, "poisson", {"seasons": 2, "exposure": np.nan}, "2024 has nan"),
        ({"exposure": 9}, "poisson", {"seasons": 2, "exposure": [1, 2, 3]}, r"shape \(1,\)"),
        ({"trials": 99}, "binomial", {"seasons": 2}, "trials in 2024"),
        ({"trials": 99}, "binomial", {"seasons": 2, "trials": 2.5}, "whole numbers"),
        (TREND, "poisson", {"seasons": 2}, "2024 needs trend"),
        (TREND, "poisson", {"predictors": [4]}, "the data holds those"),
        (TREND, "poisson", {"seasons": 3, "predictors": [4]}, r"shape \(2, 1\)"),
        (TREND, "poisson", {"seasons": 3, "predictors": [4, np.nan]}, "missing for 2025"),
        (TREND, "poisson", {"seasons": 3, "predictors": SHIFTED.to_frame("trend")}, "for 2025"),
        ({"exposure": 9}, "poisson", {"seasons": 3, "exposure": SHIFTED}, "2025 has nan"),
        (TREND, "poisson", {"seasons": 2, "predictors": pd.DataFrame({"x": [1]})}, "'trend'"),
    ],
)
def test_bad_inputs_are_named(data, family, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fake_fit(curves(**data), family, draws=2).forecast(**arguments)


def test_a_seed_fixes_the_draws_however_many_seasons_follow():
    fit = fake_fit(curves(), draws=20)
    np.testing.assert_array_equal(fit.forecast().draws, fit.forecast(3).draws[..., :7])
    np.testing.assert_array_equal(fit.forecast(seed=1).draws, fit.forecast(seed=1).draws)
    assert (fit.forecast(seed=1).draws != fit.forecast(seed=2).draws).any()


def test_fits_of_different_data_with_one_seed_get_independent_noise():
    first, second = (fake_fit(curves(level=level)).forecast().draws for level in (50.0, 51.0))
    assert stats.spearmanr(first.values.ravel(), second.values.ravel()).pvalue > ALPHA


def test_intervals_are_those_of_the_negative_binomial():
    forecast = fake_fit(curves(POINTS - 1), r=2, sigma_eps=0, draws=10_000).forecast()
    law = stats.nbinom(2, 2 / (2 + 50.5))
    equal, shortest = (forecast.summary(0.9, kind).iloc[0] for kind in ("equal_tailed", "shortest"))
    assert list(equal.index) == ["season", "point", "date", "mean", "median", "lower", "upper"]
    for name, level in {"lower": 0.05, "median": 0.5, "upper": 0.95}.items():
        assert law.cdf(equal[name] - 1) - 0.01 < level < law.cdf(equal[name]) + 0.01
    assert equal["median"] == forecast.quantile(0.5).item()
    assert law.cdf(shortest["upper"]) - law.cdf(shortest["lower"] - 1) == pytest.approx(
        0.9, abs=0.015
    )
    assert shortest["upper"] - shortest["lower"] < equal["upper"] - equal["lower"]


@pytest.mark.parametrize(
    ("arguments", "message"), [((95,), "such as 0.95"), ((0.9, "hpd"), "'hpd'")]
)
def test_a_bad_interval_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fake_fit(curves(), draws=5).forecast().summary(*arguments)


def test_a_mean_that_rests_on_extreme_draws_gets_a_note():
    forecast = fake_fit(curves(POINTS), nu=2, sigma_eta=5).forecast()
    assert np.isfinite(forecast.summary()[["mean", "upper"]]).all(axis=None)
    assert (forecast.mean <= forecast.quantile(0.975)).all()
    assert "read the median" in forecast.notes[-1]


def test_any_function_of_the_curve():
    forecast = fake_fit(curves((5, 5)), draws=10).forecast()
    before = forecast.draws.copy()
    np.testing.assert_array_equal(forecast.apply(np.sum), before.sum("time"))
    np.testing.assert_array_equal(
        forecast.apply(np.sum, whole_season=True), before.sum("time") + 250
    )
    np.testing.assert_array_equal(forecast.apply(np.cumsum), before.cumsum("time"))
    forecast.apply(lambda curve: curve.sort() or 0)
    np.testing.assert_array_equal(forecast.draws, before)


def test_places_that_have_reported_more_keep_their_counts():
    forecast = fake_fit(curves((3, 6, POINTS)), draws=50).forecast()
    assert forecast.draws.dims == ("chain", "draw", "place", "time")
    assert forecast.draws["point"][0] == 4
    assert forecast.observed.sum("time").values.tolist() == [0, 3, 9]
    assert (forecast.draws.values[..., forecast.observed.values] == 50).all()
    table = forecast.summary()
    assert table.groupby("place")["point"].min().to_dict() == {"A": 4, "B": 7}
    pd.testing.assert_frame_equal(
        forecast.place("B").summary(), table[table.pop("place") == "B"].reset_index(drop=True)
    )


def test_totals_add_draw_by_draw():
    forecast = fake_fit(curves((3, 6, 6)), draws=50).forecast()
    np.testing.assert_array_equal(forecast.total().draws, forecast.draws.sum("place"))
    np.testing.assert_allclose(forecast.total().mean, forecast.mean.sum("place"))
    np.testing.assert_allclose(forecast.total().log_mean, LEVEL + np.log(3), atol=1e-5)
    groups = forecast.total({"west": ["A"], "east": ["B", "C"]})
    np.testing.assert_array_equal(groups.place("east").draws, forecast.total(["B", "C"]).draws)
    assert groups.summary().groupby("place")["point"].min().to_dict() == {"west": 4, "east": 7}
    for places, message in [
        (["Z"], "no place 'Z'"),
        (["A", "A"], "each once"),
        ([], "one or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            forecast.total(places)
    with pytest.raises(ValueError, match="no places"):
        forecast.total().total()


def test_a_late_place_shares_a_known_shock_and_new_seasons_draw_their_own():
    shock = np.zeros((SEASONS, POINTS))
    shock[-1, 6] = -2
    quiet = {"sigma_eta": 0, "sigma_eps": 0, "r": 1e9}
    fit = fake_fit(curves((9, 5), level=1e9), shock=shock, shock_rate=0.25, **quiet)
    forecast = fit.forecast(2)
    found = np.log(forecast.draws.values) - forecast.log_mean.values
    np.testing.assert_allclose(found[:, :, 1, :7], np.tile(shock[-1, 5:], (4, 1000, 1)), atol=2e-3)
    assert np.log(forecast.mean[1, 1] / forecast.mean[1, 0]) == pytest.approx(-2)
    assert np.log(fit.imputed_counts().mean(["chain", "draw"]) / 1e9).min() == pytest.approx(
        -2, abs=1e-3
    )

    later = found[..., 7:]
    np.testing.assert_allclose(later[:, :, 0], later[:, :, 1], atol=5e-3)
    large = np.abs(later[:, :, 0]) > 0.1
    chance = 0.25 * 2 * stats.norm.sf(0.1)
    assert stats.binomtest(int(large.sum()), large.size, chance).pvalue > ALPHA


def test_too_many_seasons_are_refused_with_the_number_that_fits(monkeypatch):
    fit = fake_fit(curves(5), draws=25)
    # Room for four copies of three seasons: 100 draws of 12 points, in doubles.
    free = "jaxfts.results.forecasts.seasons.available_memory"
    monkeypatch.setattr(free, lambda: 4 * 3 * 100 * 12 * 8)
    with pytest.raises(MemoryError, match=r"100,000 seasons .* 3\.8 GB .*`seasons=3` at most"):
        fit.forecast(100_000)
    assert fit.forecast(3).draws.sizes["time"] == 7 + 2 * POINTS
    monkeypatch.setattr(free, lambda: 10**15)
    for call in (fit.forecast, fit.diagnostics):
        with pytest.raises(ValueError, match="at most 5,000 seasons, not 100,000"):
            call(100_000)
