"""Real-valued curves are neither rounded nor clipped, and their units change nothing."""

import io
import pickle
from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfts
from jaxfts import Curves, Model
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.cli.app import main
from jaxfts.results.forecast import passed_peaks
from tests.results.synthetic import BASIS, POINTS, SEASONS, fake_fit, fit_of

BETA = np.array([-2.0, 1.5])
MONTHS = pd.date_range("2018-01-01", periods=41, freq="MS")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def real(*places, scale=1e-3, shift=-0.02):
    """Small negative values, which any rounding or clipping would turn to zero."""
    values = np.random.default_rng(0).normal(size=(*places, SEASONS, POINTS))
    values[..., -1, 5:] = values[..., 1, 3] = np.nan
    time = np.arange(SEASONS * POINTS).reshape(SEASONS, POINTS)
    releases = [np.where(time < end, values - 0.2, np.nan) for end in (35, 37)]
    values, releases = (shift + scale * np.array(x) for x in (values, releases))
    return Curves(values, releases=releases, integer=False)


def law(data):
    """Of a value, at the made-up posterior."""
    mean, spread = np.nanmean(data.values), np.nanstd(data.values)
    return stats.norm(mean + spread * BASIS @ BETA, 0.2 * spread)


def test_forecasts_imputations_and_the_likelihood_are_normal():
    """Two tests of fit, each with a false-alarm rate of 0.1%."""
    data = real()
    fit, normal = fake_fit(data, "normal", draws=100, beta=BETA), law(data)
    forecast = fit.forecast()
    np.testing.assert_allclose(forecast.mean, normal.mean()[5:])
    np.testing.assert_allclose(forecast.log_mean[0, 0], normal.mean()[5:])
    np.testing.assert_allclose(fit.expected_counts()["mean"][0], normal.mean())
    imputed = fit.imputed_counts()
    for draws in forecast.draws, imputed:
        centre = normal.mean()[draws["point"].values.astype(int) - 1]
        assert stats.kstest(np.ravel((draws - centre) / normal.std()[0]), "norm").pvalue > 1e-3
    np.testing.assert_array_equal(forecast.peak().size, forecast.draws.max("time"))
    assert passed_peaks(forecast)["size"].item() == np.nanmax(data.values[-1])
    density = fit.to_arviz(thin=100).log_likelihood["counts"][0, 0]
    np.testing.assert_allclose(density, normal.logpdf(data.values)[np.isfinite(data.values)])
    check = fit.predictive_check(thin=20)["observed"]
    assert check["minimum"] == np.nanmin(data.values)
    assert check["roughness"] == pytest.approx(np.nanmean(np.abs(np.diff(data.values))))


@pytest.mark.parametrize(
    "model", [Model("normal", carry_over="always"), Model.surveillance("normal")]
)
def test_the_sampler_and_the_prior_see_no_units(model):
    plain, other = real(2, scale=1, shift=0), real(2, scale=1e-6, shift=3e-4)
    problems = (assemble(x, model, scaling_for(x, model)) for x in (plain, other))
    jax.tree.map(np.testing.assert_array_equal, *problems)
    first, second = (jaxfts.simulate_prior(x, model, draws=3)["counts"] for x in (plain, other))
    np.testing.assert_allclose((second - 3e-4) / 1e-6, first, rtol=1e-4, atol=1e-4)


def test_forecasts_of_places_follow_the_units_and_add_up():
    fits = [
        fake_fit(real(2, scale=scale, shift=shift), "normal", draws=10, beta=BETA, carry_over=0.1)
        for scale, shift in ((1, 0), (1e-3, -7))
    ]
    first, second = (fit.forecast(2) for fit in fits)
    np.testing.assert_allclose((second.draws + 7) / 1e-3, first.draws, atol=1e-5)
    np.testing.assert_allclose(second.total().log_mean, second.log_mean.sum("place"))


def test_plots_show_the_values():
    data, model = real(), Model.surveillance("normal")
    fit = fake_fit(data, "normal", draws=20, beta=BETA)
    draws = jaxfts.simulate_prior(data, model, draws=5).drop_vars("counts")
    trending = fit_of(replace(fit._posterior, model=model, draws=draws))
    chart, surface, parts = fit.forecast().plot(), fit.plot("expected"), trending.plot("parts")
    for figure in chart, surface, parts:
        figure.savefig(io.BytesIO(), dpi=20)
    for low, high in chart.axes[0].get_ylim(), chart.axes[2].get_xlim():
        assert -0.03 < low < high < -0.01
    assert surface.axes[0].collections[0].get_clim() == (
        np.nanmin(data.values),
        np.nanmax(data.values),
    )
    assert parts.axes[0].get_ylim()[0] < np.nanmin(data.values)
    assert parts.axes[0].get_yscale() == "linear"


def test_copies_stay_real():
    data = real(2)
    copies = Curves.from_dataset(data.to_dataset()), pickle.loads(pickle.dumps(data))
    assert not any(each.integer for each in (*copies, data.until(3), data.place("1")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Curves([[0.5]]), "add `integer=False`"),
        (lambda: Curves([[-np.inf]], integer=False), "must be finite"),
        (lambda: Curves([[0.5]], 10, integer=False), "`exposure=` is for counts"),
        (lambda: jaxfts.fit(real()), 'use `family="normal"`'),
        (lambda: jaxfts.fit(Curves(np.eye(4)), Model("normal")), "`integer=False`"),
        (lambda: jaxfts.fit(real(scale=0), Model("normal")), "never vary"),
        (lambda: jaxfts.backtest(real()), "are for counts"),
        (lambda: jaxfts.read_counts("x.csv", integer=False, cumulative=True), "is for counts"),
    ],
)
def test_refusals_give_the_cure(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def temperatures():
    wave = 6 * np.cos(np.arange(41) * np.pi / 6) + np.random.default_rng(0).normal(size=41)
    return pd.DataFrame({"date": MONTHS.strftime("%Y-%m-%d"), "celsius": (-20 - wave).round(2)})


def test_a_table_is_read_as_it_is(tmp_path):
    table = temperatures()
    with pytest.raises(ValueError, match="add `integer=False`"):
        jaxfts.read_counts(table)
    table.loc[3, "celsius"] = -999
    table.to_csv(tmp_path / "t.csv", sep=";", decimal=",", index=False)
    data = jaxfts.read_counts(tmp_path / "t.csv", integer=False, missing=[-999])
    assert not data.integer
    np.testing.assert_array_equal(data.values.ravel()[:41], table["celsius"].replace(-999, np.nan))


def test_earlier_releases_keep_negative_values():
    now = temperatures().assign(as_of="2021-06-01")
    then = now[:-1].assign(as_of="2021-05-01", celsius=np.tile([-1.0, -2.0], 20))
    data = jaxfts.read_counts(pd.concat([then, now]), integer=False)
    np.testing.assert_array_equal(data.releases.ravel()[:41], [*then["celsius"], np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("model", ["paper", "surveillance"])
def test_the_command_forecasts_and_saves_real_values(model, tmp_path):
    temperatures().to_csv(tmp_path / "t.csv", index=False)
    flags = f"--real --family normal --model {model} --factors 3 --warmup 200 --draws 200".split()
    assert main(["forecast", str(tmp_path / "t.csv"), *flags, "--out", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "forecast.csv")
    np.testing.assert_allclose(
        table["mean"], -20 - 6 * np.cos(np.arange(41, 48) * np.pi / 6), atol=3
    )
    saved = jaxfts.load(tmp_path / "out" / "fit.nc").forecast().summary()
    np.testing.assert_allclose(table[["mean", "lower"]], saved[["mean", "lower"]], rtol=1e-12)
