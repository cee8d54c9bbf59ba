"""`Model.surveillance()` from end to end, on one short, messy data set whose truth is known."""

import json

import jax
import numpy as np
import numpyro
import pytest
from matplotlib import pyplot as plt

import jaxfts
from jaxfts import Curves, Model, Priors
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.assembly.checks import check_fittable
from jaxfts.assembly.specification import from_json, to_json
from jaxfts.model.blocks.process import Process
from jaxfts.results.summaries.parts import parts
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Run, Settings
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from tests.conftest import short_fit

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]
SEASONS, POINTS, OBSERVED = 4, 26, 12
EFFECT, SHARE_REPORTED = -0.03, 0.7  # of a degree; and of a count in its first release


def messy():
    """The first place's last count is seven times too large, and the second lost half a year."""
    rng, time = np.random.default_rng(0), np.arange(SEASONS * POINTS)
    degrees = rng.normal(15, 5, (3, len(time)))
    wave = -np.cos(2 * np.pi * time / POINTS) + 0.3 * np.sin(time / 7)
    mean = np.exp(np.array([[6], [5.5], [6.5]]) + wave + EFFECT * (degrees - 15))
    final = rng.poisson(mean).astype(float)
    final[1, 30:43] = rng.binomial(final[1, 30:43].astype(int), 0.1)

    def release(last):
        counts = np.where(time <= last, final, np.nan)
        counts[:, last] = np.round(SHARE_REPORTED * counts[:, last])
        return counts.reshape(3, SEASONS, POINTS)

    now = (SEASONS - 1) * POINTS + OBSERVED - 1
    values = release(now)
    values[0, -1, OBSERVED - 1] *= 7
    data = Curves(
        values,
        places=["$Wild$", "Gap", "Clean"],
        covariates={"degrees": degrees.reshape(values.shape)},
        releases=[release(last) for last in range(now - 12, now)],
    )
    return data, mean.reshape(values.shape)


DATA, MEAN = messy()


@pytest.fixture(scope="module")
def fit():
    return short_fit(DATA, Model.surveillance())


def test_the_coming_points_are_forecast_despite_every_fault(fit):
    """The first release's shortfall is a factor of 1.4, the wild count's 5, and the gap's 10.

    The true mean has no noise, so a factor of 1.25 is over four standard deviations of a median.
    """
    median = fit.forecast().quantile(0.5).values[:, :2]
    assert np.abs(np.log(median / MEAN[:, -1, OBSERVED : OBSERVED + 2])).max() < np.log(1.25)


def test_a_covariates_effect_is_in_the_users_units(fit):
    """Within four posterior standard deviations: a false alarm once in 15,000."""
    delta = fit.posterior["delta"].sel(covariate="degrees")
    assert abs(delta.mean() - EFFECT) < 4 * delta.std() < abs(EFFECT) / 3
    assert fit.summary().index[0].startswith("delta")


def test_future_covariates_move_the_forecast_or_are_asked_for(fit):
    with pytest.raises(ValueError, match="degrees"):
        fit.forecast(2)
    mild, warm = (fit.forecast(2, covariates=np.full((3, 1, POINTS, 1), x)) for x in (15.0, 25.0))
    rise = (warm.log_mean - mild.log_mean).isel(time=-1)
    expected = 10 * fit.posterior["delta"].isel(covariate=0, drop=True)
    np.testing.assert_allclose(rise, expected.broadcast_like(rise), atol=1e-9)
    assert np.isfinite(fit.diagnostics(2)["r_hat"]).all()


def test_the_parts_find_what_was_planted(fit):
    wild, gap, clean = (parts(fit._posterior, place, 0.95) for place in range(3))
    assert np.argwhere(wild["outlier"].values > 0.5).tolist() == [[SEASONS - 1, OBSERVED - 1]]
    lost = (gap["trend"] - clean["trend"]).sel(statistic="median").values.ravel()
    assert lost[31:42].max() < lost[50:].mean() - 1.5  # a tenth is -2.3
    revised = clean["revised"].sel(statistic="median").values[-1]
    assert np.flatnonzero(np.isfinite(revised)).tolist() == list(range(OBSERVED - 4, OBSERVED))
    reported = DATA.values[2, -1, OBSERVED - 1]
    assert revised[OBSERVED - 1] == pytest.approx(reported / SHARE_REPORTED, rel=0.1)


def test_expected_counts_and_the_forecast_have_the_same_curve(fit):
    forecast, variance = fit.forecast(), fit.posterior["sigma_eps"] ** 2
    mean = np.exp(forecast.log_mean + variance / 2).mean(("chain", "draw"))
    np.testing.assert_allclose(fit.expected_counts()["mean"][:, -1, OBSERVED:], mean)


def test_the_plot_marks_outliers_and_revisions(fit):
    figure = fit.plot("parts", place="$Wild$")
    figure.canvas.draw()
    titles = [axes.get_title("left") for axes in figure.axes]
    labels = {text.get_text() for text in figure.legends[0].get_texts()}
    plt.close(figure)
    assert titles[1:] == ["Season", "Trend", "Covariates"]
    assert labels >= {"probable outlier", "count, once revised"}


@pytest.mark.parametrize("what", ["basis", "seasons", "trace"])
def test_the_plots_of_a_seasonal_term_are_still_drawn(fit, what):
    (figure := fit.plot(what, place="Gap")).canvas.draw()
    plt.close(figure)
    assert figure.axes


def test_a_saved_fit_goes_on_and_forecasts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jaxfts.load(tmp_path / "fit.nc")
    assert loaded.model == Model.surveillance()
    assert loaded.forecast().draws.equals(fit.forecast().draws)
    assert loaded.extend(2, progress=False).posterior.equals(
        fit.extend(2, progress=False).posterior
    )


def test_next_weeks_fit_can_start_from_this_one(fit):
    values = DATA.values.copy()
    values[:, -1, OBSERVED] = np.round(MEAN[:, -1, OBSERVED])
    later = DATA.replace(values=values, releases=[*DATA.releases, DATA.values])
    warm = jaxfts.fit(later, start=fit, warmup=0, draws=1, progress=False)
    assert abs(warm.posterior["delta"] - EFFECT).max() < abs(EFFECT) / 3  # a fresh chain has zero


def test_the_covariance_is_refused(fit):
    with pytest.raises(ValueError, match="leave out a trend"):
        fit.covariance()


def test_a_checkpoint_is_known_by_its_releases():
    job = Job.new(DATA, Model.surveillance(), Settings())
    other = DATA.replace(releases=DATA.releases[-3:])
    assert not job.has_data_of(Run(other, job.model, job.settings, job.scaling, {}, {}, {}, {}, 0))


@pytest.mark.parametrize(("earlier", "processes", "learned"), [(9, 2, False), (10, 1, True)])
def test_a_long_history_learns_its_shapes(earlier, processes, learned):
    data, model = Curves(np.ones((earlier + 1, 12))), Model(trend=True)
    problem = assemble(data, model, scaling_for(data, model))
    assert (len(problem.all(Process)), bool(problem.all(LearnedBasis))) == (processes, learned)


def test_it_takes_the_arguments_of_a_model():
    model = Model.surveillance("poisson", 2, outliers=False, priors=Priors(trend_scale=2))
    assert model == Model("poisson", 2, trend=True, late_reports=True, priors=model.priors)
    assert from_json(to_json(model)) == model


def test_the_papers_model_is_stored_without_the_later_fields():
    stored = json.loads(to_json(Model()))
    assert list(stored) == ["family", "factors", "basis", "priors", "carry_over"]
    assert list(stored["priors"])[-1] == "shock_scale"


def test_two_seasons_are_enough_with_a_trend():
    check_fittable(DATA.since(3), Model.surveillance())
    with pytest.raises(ValueError, match=r"or use `Model\.surveillance"):
        check_fittable(DATA.since(3), Model())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.replace(covariates=np.ones(DATA.values.shape)), {}, "is constant"),
        (Curves(np.ones((3, 9)), points=np.random.default_rng(0).random((9, 2))), {}, "plane"),
        (DATA, {"factors": POINTS + 1}, f"at most {POINTS}"),
        (DATA, {"trend": "yes"}, "True or False"),
    ],
)
def test_what_cannot_be_fitted_is_refused(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxfts.fit(data, Model.surveillance(**options))


def test_the_preset_draws_its_prior_in_numpy_and_in_numpyro():
    """A variance of 4,000 normal draws is within 10%: a false alarm once in 10,000."""
    data, model = Curves(DATA.values[:2, :, :8]), Model.surveillance()
    prior = jaxfts.simulate_prior(data, model, draws=4000)
    assert not prior["beta"].any()
    np.testing.assert_allclose(prior["harmonics"].var("draw").squeeze(), [4, 0.04, 0.04], 0.1)
    np.testing.assert_allclose((prior["place_harmonics"] / prior["sigma_harmonics"]).var(), 1, 0.1)
    with jax.enable_x64(True):
        generative = jaxfts.numpyro_model(data, model, generative=True)
        trace = numpyro.handlers.trace(numpyro.handlers.seed(generative, 0)).get_trace()
    assert trace["place_harmonics"]["value"].shape == (2, 3)
    assert not trace["beta"]["value"].any()
