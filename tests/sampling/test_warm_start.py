"""``fit(data, start=fit)``: where the chains begin, and that the posterior is the new data's."""

import numpy as np
import pytest

import jaxfts
from jaxfts.benchmarking.agreement import disagreement
from jaxfts.benchmarking.ours import draws_of
from jaxfts.sampling import driver, groups, layout
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")


def first_states(data, start, model=None, chains=4, seasons=0):
    job = Job.new(data, model or start.model, Settings(chains=chains), seasons, start._run)
    state = groups.fetch_states(driver.start_groups([job], layout.choose_layout(chains, 1))[0])[0]
    position = job.schema.for_user(job.problem.in_users_units(state.position))
    return position, state.tuning


def test_on_the_same_data_each_chain_goes_on_from_its_end(london_fit):
    position, tuning = first_states(london_fit.data, london_fit, chains=6)
    ends = [0, 1, 2, 3, 0, 1]
    for found, expected in ((position, london_fit._run.position), (tuning, london_fit._run.tuning)):
        for name, values in expected.items():
            np.testing.assert_array_equal(found[name], values[ends], name)


def test_padding_starts_afresh_before_the_seasons_that_go_on(london_fit):
    position, tuning = first_states(london_fit.data.since(1950), london_fit, seasons=22)
    old = london_fit._run
    np.testing.assert_array_equal(position["beta"], old.position["beta"][:, 6:])
    np.testing.assert_array_equal(
        tuning["season_step"][..., 6:], old.tuning["season_step"][..., 6:]
    )
    assert all(np.isfinite(values).all() for values in tuning.values())


def test_a_window_that_moves_on_a_season_is_matched_by_label(london_fit):
    """The new season's curve is the rough fit of its counts, in each chain's own basis."""
    old, data = london_fit._run.position, london_fit.data
    values = np.vstack([data.values[1:], data.values[[-3]]])
    position, _ = first_states(jaxfts.Curves(values, 1e6, seasons=data.seasons + 1), london_fit)
    np.testing.assert_array_equal(position["beta"][:, :-1], old["beta"][:, 1:])
    np.testing.assert_array_equal(position["theta"][:, :-1], old["theta"][:, 1:])
    curves = (position["beta"] @ position["basis"].mT)[:, -1, :52]
    misfit = curves - (np.log(values[-1, :52] + 0.5) - np.nanmean(np.log(values + 0.5)))
    assert misfit.std() < 0.4 < curves.std() / 2
    assert abs(misfit.mean()) < 0.1


def test_places_and_predictors_are_matched_by_name_and_in_the_users_units(places_fit):
    data, old = places_fit.data, places_fit._run.draws
    changed = data.select(["South", "North", "01"]).replace(
        places=["South", "New", "01"],
        predictors={"rain": data.predictors[0, :, 1] * [1, 1, 1, 1, 1, 1, 1, 9], "snow": range(8)},
    )
    position, _ = first_states(changed, places_fit)
    np.testing.assert_array_equal(position["r"][:, [0, 2]], old["r"][:, -1, [2, 0]])
    np.testing.assert_allclose(position["alpha"][:, 0], old["alpha"][:, -1, 1], rtol=1e-12)
    assert not position["alpha"][:, 1].any()
    assert all(np.isfinite(values).all() for values in position.values())


def test_values_that_new_priors_rule_out_start_afresh(london_fit):
    model = jaxfts.Model(priors=jaxfts.Priors(dispersion_max=2))
    assert (first_states(london_fit.data, london_fit, model)[0]["r"] < 2).all()


def test_one_more_week_gives_that_weeks_posterior_after_a_short_warm_up(london_fit):
    """The false-alarm rate is 0.1%. The week is high, so last week's posterior fails the check."""
    values = london_fit.data.values.copy()
    values[-1, 13] = 3 * values[-1, 12]
    grown = london_fit.data.replace(values=values)
    warm, cold = jaxfts.fit(grown, start=london_fit), jaxfts.fit(grown, seed=1)
    assert (warm.settings.warmup, cold.settings.warmup) == (100, 500)
    expected = draws_of(cold)["log_mean"][..., ::4]
    gap, limit = disagreement(expected, draws_of(warm)["log_mean"][..., ::4])
    assert gap < limit < disagreement(expected, draws_of(london_fit)["log_mean"][..., 1::4])[0]


@pytest.mark.parametrize(
    ("change", "model", "message"),
    [
        (lambda data: data, jaxfts.Model("poisson"), "another family"),
        (lambda data: data, jaxfts.Model(factors=3), "another number of factors"),
        (lambda data: data, jaxfts.Model(basis=np.eye(53, 6)), "another basis"),
        (lambda data: jaxfts.Curves(data.values[:, :52], seasons=data.seasons), None, "points"),
        (lambda data: jaxfts.Curves(data.values), None, "none of these seasons"),
        (lambda data: jaxfts.Curves([data.values] * 2, seasons=data.seasons), None, "places"),
    ],
)
def test_a_start_from_another_model_is_refused(london_fit, change, model, message):
    with pytest.raises(ValueError, match=f"start is a fit with .*{message}.*leave start out"):
        jaxfts.fit(change(london_fit.data), model, start=london_fit)


def test_a_start_must_be_a_fit(london_fit):
    with pytest.raises(TypeError, match=r"jaxfts\.load"):
        jaxfts.fit(london_fit.data, start="london.nc")
