"""The intercept function, the seasons' own effects and the peak's region, against closed forms."""

import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxfts
from jaxfts.results.forecasts.peak import Peak
from tests.results.synthetic import BASIS, POINTS, SEASONS, curves, fake_fit, fit_of

YEARS = np.array([3.0, 4, 7, 10])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_intercept_is_at_unit_exposure_and_zero_predictors():
    mu, alpha = np.array([1.0, -2]), np.array([0.3, 0.1])
    gamma = np.random.default_rng(0).normal(size=(SEASONS, 2))
    beta = mu + (YEARS - 6)[:, None] * alpha + gamma
    data = curves(exposure=200, predictors={"year": YEARS})
    fit = fake_fit(data, draws=5, mu=mu, alpha=alpha, beta=beta)
    intercept, effects = fit.intercept_function(), fit.season_effects()
    for name in "mean", "lower", "upper", "band_lower", "band_upper":
        np.testing.assert_allclose(intercept[name], np.log(50.5 / 200) + BASIS @ (mu - 6 * alpha))
        np.testing.assert_allclose(effects[name], gamma @ BASIS.T)
    assert effects["season"].values.tolist() == [2020, 2021, 2022, 2023]


@pytest.mark.parametrize("points", [None, [1.5, 7.25]])
def test_each_places_parts_multiply_to_its_expected_counts(points):
    rng, exposure = np.random.default_rng(0), np.array([10.0, 300])[:, None, None]
    years = np.stack([YEARS, YEARS**2])
    shapes = {"mu": 2, "alpha": 2, "place_mean": (2, 2), "beta": (2, SEASONS, 2)}
    values = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    fit = fake_fit(curves((3, 5), exposure=exposure, predictors={"x": years}), draws=2, **values)
    intercept, effects = fit.intercept_function(points), fit.season_effects(points)
    slope = fit.regression_functions(points)["mean"].values[0]
    total = (effects["mean"] + intercept["mean"]).values + years[..., None] * slope
    expected = exposure * np.exp(total + 0.2**2 / 2)
    np.testing.assert_allclose(fit.expected_counts(points)["mean"], expected, rtol=1e-5)
    if points is None:
        gap = BASIS @ np.subtract(*values["place_mean"]) + np.log(30)
        np.testing.assert_allclose(np.subtract(*intercept["mean"].values), gap)
    xr.testing.assert_equal(
        fit.season_effects(points, place="B"), effects.sel(place="B", drop=True)
    )


def test_the_intercept_holds_the_mean_season():
    data, model = curves(), jaxfts.Model(trend=True)
    draws = jaxfts.simulate_prior(data, model, draws=1).drop_vars("counts")
    draws = draws.assign({name: 0 * draws[name] for name in ("smooth", "rough")})
    fit = fit_of(replace(fake_fit(data)._posterior, model=model, draws=draws))
    total = fit.season_effects()["mean"] + fit.intercept_function()["mean"]
    expected = np.log(fit.expected_counts()["mean"]) - draws["sigma_eps"].item() ** 2 / 2
    np.testing.assert_allclose(total, expected, atol=1e-5)


def test_a_band_of_normal_coefficients_is_wider_than_an_interval_as_theory_says():
    """Of 40,000 draws, each end has a standard error under 0.015: a false alarm is under 1e-4."""
    normal = np.random.default_rng(0).normal(size=(4, 10_000, 2))
    fit = fake_fit(curves(), draws=10_000, mu=normal)
    spread = np.linalg.norm(BASIS, axis=1)
    law = stats.multivariate_normal(np.zeros(2))
    reach = np.quantile(np.abs(law.rvs(400_000, 1) @ BASIS.T / spread).max(axis=1), 0.9)
    for summary in (
        fit.intercept_function(level=0.9),
        fit.season_effects(level=0.9).sel(season=2021),
    ):
        for end, expected in ("upper", stats.norm.ppf(0.95)), ("band_upper", reach):
            np.testing.assert_allclose(
                (summary[end] - summary["mean"]) / spread, expected, atol=0.07
            )


def test_the_plot_draws_the_summaries():
    beta = np.random.default_rng(0).normal(size=(4, 20, 2, SEASONS, 2))
    fit = fake_fit(curves((3, 5)), draws=20, beta=beta, mu=[1, 2])
    figure = fit.plot("seasons", place="B")
    figure.savefig(io.BytesIO(), dpi=30)
    intercept, effects = fit.intercept_function(place="B"), fit.season_effects(place="B")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), intercept["mean"])
    np.testing.assert_array_equal([x.get_ydata() for x in figure.axes[1].lines], effects["mean"])
    assert figure.axes[-1].get_title("left") == "Season 2023"


def test_the_peaks_joint_region_holds_its_share_of_the_draws():
    """Of 1,000 peaks, 500 are at time 2, 400 at time 5 and 100 at time 3, with sizes 1, 2, ..."""
    counts = np.zeros((1, 1000, 6))
    counts[0, np.arange(1000), np.repeat([1, 4, 2], [500, 400, 100])] = np.arange(1, 1001)
    time = np.arange(1, 7)
    coords = {"time": time, "point": ("time", time), "date": ("time", time)}
    draws = xr.DataArray(counts, coords, ("chain", "draw", "time"))
    region = Peak(draws, draws["time"] > 0).joint_region(0.8)
    np.testing.assert_array_equal(region["lower"], [np.nan, 51, np.nan, np.nan, 51, np.nan])
    np.testing.assert_array_equal(region["upper"], [np.nan, 850, np.nan, np.nan, 850, np.nan])


def test_the_fan_chart_boxes_the_peaks_region():
    forecast = fake_fit(curves((0, 2)), draws=100, beta=[0, 3]).forecast()
    region = forecast.peak().joint_region().sel(place="A").dropna("time")
    (boxes,) = (x for x in forecast.plot("A").axes[0].collections if "peak" in x.get_label())
    paths = boxes.get_paths()
    assert len(paths) == 2  # the cosine is high at both ends of the season
    assert {y for x in paths for y in x.vertices[:, 1]} == {
        *region["lower"].values,
        *region["upper"].values,
    }
    middle = (region["lower"][0] + region["upper"][0]).item() / 2
    boxed = [t for t in range(1, POINTS + 1) if any(x.contains_point((t, middle)) for x in paths)]
    assert boxed == region["point"].values.tolist()
