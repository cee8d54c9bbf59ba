"""What is read from a fit, on made-up posteriors whose answers are known."""

import warnings
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxfts
from jaxfts import Curves, Fit, Model
from jaxfts.assembly.building import scaling_for
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.results import arviz_compat
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import bands, cells
from tests.results.synthetic import fit_of

POINTS = np.arange(1.0, 25)
PLOTS = ("data", "basis", "regression", "expected", "covariance", "check", "trace")


def shapes(points):
    return np.column_stack([np.cos(2 * np.pi * points / 24), points / 24])


def made_up(places=None, family="negative_binomial", draws=200, **values):
    """A fit of five seasons whose counts come from its own posterior's centre."""
    rng = np.random.default_rng(0)
    lead, place = ((len(places),), ["place"]) if places else ((), [])
    beta = rng.normal(1, 0.5, (*lead, 5, 2))
    exposure = rng.uniform(1e4, 2e4, (*lead, 5, 1)) * np.ones(24)
    rate = np.exp(-6 + beta @ shapes(POINTS).T + rng.normal(0, 0.1, exposure.shape))
    counts = rng.poisson(exposure * rate * rng.gamma(10, 0.1, rate.shape)).astype(float)
    counts[..., 1, 3:6] = counts[..., -1, 20:] = np.nan
    data = Curves(
        counts,
        exposure,
        seasons=["a$", "$b$", "$\\c$", "d", "e"],
        places=places,
        predictors={"$\\cost$": rng.normal(size=5), "rain": rng.normal(size=5)},
        trials=np.round(exposure) if family == "binomial" else None,
    )
    centres = {
        "basis": (["point", "factor"], shapes(POINTS), 0),
        "beta": ([*place, "season", "factor"], beta, 0.03),
        "alpha": (["predictor", "factor"], [[1.0, 0], [0.5, -2]], 0.1),
        "sigma_eps": (place, np.full(lead, 0.1), 0),
        "phi": (["factor"], [0.6, -0.4], 0),
        "sigma_eta": (["factor"], [1.0, 0.5], 0),
        "nu": ([], 8.0, 0),
    }
    if family == "negative_binomial":
        centres["r"] = (place, np.full(lead, 10.0), 0)
    if places:
        centres["season_effect"] = (["season", "factor"], np.zeros((5, 2)), 0)
        centres["phi_season"] = (["factor"], [0.2, 0.7], 0)
        centres["sigma_season"] = (["factor"], [0.8, 0.3], 0)
        centres["shock"] = (["season", "point"], np.zeros((5, 24)), 0)
    variables = {
        name: (
            ["chain", "draw", *dims],
            rng.normal(values.get(name, centre), spread, (2, draws, *np.shape(centre))),
        )
        for name, (dims, centre, spread) in centres.items()
    }
    coords = {"chain": [0, 1], "draw": np.arange(draws), "point": POINTS, "factor": [1, 2]}
    coords |= {"season": data.seasons, "predictor": list(data.predictor_names)}
    level = np.full(lead, 3.5 if family == "binomial" else -6.0)
    uses_exposure = family in ("negative_binomial", "poisson")
    scaling = Scaling(level, np.full(lead, 0.05), np.zeros(2), np.ones(2), uses_exposure)
    model, settings = Model(family, factors=2), SimpleNamespace(seed=0, superchains=None)
    labelled = xr.Dataset(variables, coords | ({"place": places} if places else {}))
    return fit_of(Posterior(data, model, settings, scaling, labelled, xr.Dataset()))


def expected_draws(fit):
    posterior = fit.posterior
    smooth = (posterior["basis"] * posterior["beta"]).sum("factor")
    rate = np.exp(-6 + smooth + posterior["sigma_eps"] ** 2 / 2)
    return rate.transpose("chain", "draw", ..., "season", "point") * fit.data.exposure


def test_a_band_on_independent_points_is_sidaks():
    """The bound is over four standard errors: a false alarm has probability under 10⁻³."""
    spread = np.linspace(0, 3, 21)
    draws = np.random.default_rng(0).normal(0.1, spread, (4, 10_000, 21))
    lower, upper = bands.simultaneous_band(draws, 2, 0.9)
    reach = stats.norm.ppf((1 + 0.9 ** (1 / 20)) / 2) * spread
    np.testing.assert_allclose((upper - lower) / 2, reach, rtol=0.02, atol=1e-9)
    inside = ((lower - 1e-9 <= draws) & (draws <= upper + 1e-9)).all(axis=-1)
    assert inside.mean() == pytest.approx(0.9, abs=1e-3)


def test_each_band_holds_its_own_curves_at_the_stated_rate():
    fit = made_up(["x", "y"])
    posterior = fit.posterior
    effect = (posterior["basis"] * posterior["alpha"]).sum("factor")
    for summary, draws, along in [
        (fit.coefficients(level=0.8), posterior["beta"], "season"),
        (fit.regression_functions(level=0.8), effect, "point"),
    ]:
        inside = ((summary["band_lower"] <= draws) & (draws <= summary["band_upper"])).all(along)
        np.testing.assert_allclose(inside.mean(["chain", "draw"]), 0.8, atol=0.003)
        pointwise = (summary["lower"] <= draws) & (draws <= summary["upper"])
        np.testing.assert_allclose(pointwise.mean(["chain", "draw"]), 0.8, atol=0.003)
    assert fit.regression_functions()["mean"].dims == ("predictor", "point")


@pytest.mark.parametrize("read", [Fit.basis_functions, Fit.coefficients])
def test_a_chain_with_its_factors_in_another_order_is_reported(read):
    fit = made_up()
    basis = fit.posterior["basis"].values
    basis += np.random.default_rng(0).normal(0, 0.01, basis.shape)
    read(fit)
    basis[1] = basis[1, ..., ::-1].copy()
    with pytest.warns(jaxfts.ConvergenceWarning, match="factor 1, 2"):
        read(fit)


def test_curves_between_the_points():
    fit, days = made_up(), np.arange(4, 172) / 7
    np.testing.assert_allclose(fit.basis_functions(days)["mean"], shapes(days), atol=3e-3)
    weekly, daily = fit.expected_counts(), fit.expected_counts(days)
    np.testing.assert_allclose(daily["upper"].sel(point=POINTS), weekly["upper"], rtol=2e-3)
    effect = fit.regression_functions(days)["mean"].sel(predictor="rain")
    np.testing.assert_allclose(effect, shapes(days) @ [0.5, -2], atol=0.03)


@pytest.mark.parametrize("places", [None, ["x", "y"]])
def test_expected_counts_follow_the_papers_formula(places):
    fit = made_up(places)
    draws, summary = expected_draws(fit), fit.expected_counts(level=0.5)
    xr.testing.assert_allclose(summary["mean"], draws.mean(["chain", "draw"]), rtol=1e-5)
    np.testing.assert_allclose(summary["upper"], draws.quantile(0.75, ["chain", "draw"]), rtol=0.01)
    if places:
        one = fit.expected_counts(place="y", level=0.5)
        xr.testing.assert_equal(one, summary.sel(place="y", drop=True))


def test_imputed_counts_sit_in_the_missing_cells():
    """Each bound is over five standard errors: a false alarm has probability under 10⁻³."""
    fit = made_up(["x", "y"], draws=4000)
    imputed = fit.imputed_counts()
    assert imputed.shape == (2, 4000, 14)
    assert list(imputed["point"][:7]) == [4, 5, 6, 21, 22, 23, 24]
    labels = {name: imputed[name] for name in ("place", "season", "point")}
    mean = expected_draws(fit).mean(["chain", "draw"]).sel(labels).values
    np.testing.assert_allclose(imputed.mean(["chain", "draw"]), mean, rtol=0.025)
    variance = mean + mean**2 * (np.exp(0.01) * 1.1 - 1)
    np.testing.assert_allclose(imputed.var(["chain", "draw"]), variance, rtol=0.12)
    xr.testing.assert_equal(imputed, fit.imputed_counts())
    assert not imputed.equals(fit.imputed_counts(seed=1))


def test_covariance_matches_a_long_simulation():
    """The bound is over five standard errors: a false alarm has probability under 10⁻³."""
    fit, rng = made_up(["x", "y"], draws=4, sigma_eps=[0.5, 1.0]), np.random.default_rng(0)

    def autoregression(phi, scale):
        path = np.array(scale) * rng.standard_t(8, (200_000, 2))
        for step in range(1, len(path)):
            path[step] += np.array(phi) * path[step - 1]
        return path

    shared = autoregression([0.2, 0.7], [0.8, 0.3])
    x, y = (
        (shared + autoregression([0.6, -0.4], [1, 0.5])) @ shapes(POINTS).T
        + rng.normal(0, noise, (len(shared), 24))
        for noise in (0.5, 1.0)
    )
    for found, first, second in [
        (fit.covariance().sel(place="x"), x, x),
        (fit.covariance().sel(place="y"), y, y),
        (fit.covariance(2).sel(place="y"), y[2:], y[:-2]),
        (fit.covariance(between_places=True), x, y),
    ]:
        np.testing.assert_allclose(found["median"], first.T @ second / len(first), atol=0.09)


def test_the_check_passes_the_right_model_and_fails_a_wrong_one():
    """Ten p values, none more extreme than uniform: a false alarm has probability under 0.05."""
    table = made_up(["x", "y"]).predictive_check()
    assert table["p_value"].between(0.002, 0.998).all()
    assert table.loc[("y", "share of zeros"), "observed"] == 0
    assert made_up(family="poisson").predictive_check().loc["roughness", "p_value"] == 0


def test_a_users_statistic_sees_the_datas_own_gaps():
    fit = made_up()
    table = fit.predictive_check({"gaps": lambda counts: np.isnan(counts[1]).sum()}, thin=20)
    assert table.loc["gaps"].tolist() == [3, 3, 3, 3, 0.5]


@pytest.mark.smoke
def test_arviz_prefers_the_family_that_made_the_data():
    families = ("poisson", "negative_binomial", "gaussian")
    candidates = {family: made_up(["x", "y"], family).to_arviz() for family in families}
    idata, az = candidates["negative_binomial"], arviz_compat.arviz()
    assert idata["log_likelihood"]["counts"].shape == (2, 200, 226)
    assert idata["posterior_predictive"]["counts"].shape == (2, 200, 226)
    assert idata["observed_data"]["counts"].sum() == np.nansum(made_up(["x", "y"]).data.values)
    with warnings.catch_warnings(action="ignore"):  # of Pareto shapes, under the wrong families
        assert az.compare(candidates).index[0] == "negative_binomial"


@pytest.mark.parametrize("family", ["poisson", "gaussian", "binomial"])
def test_every_family_gives_whole_counts_and_probabilities(family):
    fit = made_up(["x", "y"], family, draws=20)
    imputed = fit.imputed_counts(thin=2)
    assert (imputed == np.round(imputed)).all()
    log_likelihood = fit.to_arviz(thin=4)["log_likelihood"]["counts"]
    assert log_likelihood.sizes["draw"] == 5
    assert (np.isfinite(log_likelihood) & (log_likelihood < 0)).all()
    assert np.isfinite(fit.expected_counts([2.5, 7])["mean"]).all()


@pytest.mark.parametrize("what", PLOTS)
def test_plots_draw_and_keep_text_as_text(what):
    figure = made_up(["$\\x$", "y"], draws=20).plot(what, place="$\\x$")
    figure.canvas.draw()  # Any of the names would fail here as mathtext.
    assert any(axes.has_data() for axes in figure.axes)
    plt.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.basis_functions([30]), "outside the season"),
        (lambda fit: fit.basis_functions([np.nan]), "outside the season"),
        (lambda fit: fit.expected_counts([[1, 2]]), "shape"),
        (lambda fit: fit.expected_counts(place="z"), "no place"),
        (lambda fit: fit.coefficients(level=95), "level"),
        (lambda fit: fit.covariance(-1), "lag"),
        (lambda fit: fit.imputed_counts(thin=0), "thin"),
        (lambda fit: fit.predictive_check({"top": np.max}), "nanmean"),
        (lambda fit: fit.plot("basis"), "choose a place"),
        (lambda fit: fit.plot("violin", place="x"), "choose from"),
        (lambda fit: made_up(nu=1.5).covariance(), "infinite"),
        (lambda fit: made_up().covariance(between_places=True), "two places"),
    ],
)
def test_a_bad_request_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(made_up(["x", "y"], draws=4))


def test_a_result_too_large_is_refused_with_the_thin_that_fits(monkeypatch):
    monkeypatch.setattr(cells, "available_memory", lambda: 10_000)
    with pytest.raises(MemoryError, match="thin=5"):
        made_up().imputed_counts()
    assert made_up().imputed_counts(thin=5).nbytes <= 5000


@pytest.mark.parametrize("family", ["negative_binomial", "poisson", "gaussian", "binomial"])
def test_the_prior_gives_counts_in_every_family(family):
    data = made_up(["x", "y"], family, draws=1).data
    prior = jaxfts.simulate_prior(data, Model(family, factors=2), draws=50)
    assert prior["counts"].dims == ("chain", "draw", "place", "season", "point")
    assert ("r" in prior) == (family == "negative_binomial")
    assert ((prior["counts"] >= 0) & (prior["counts"] == np.round(prior["counts"]))).all()


def test_prior_factors_keep_the_priors_order():
    """σ_2 > σ_1 when δ_2 < 1. A false alarm has probability 10⁻³."""
    rng = np.random.default_rng(0)
    chance = np.mean(rng.gamma(rng.gamma(2, size=100_000)) < 1)
    prior = jaxfts.simulate_prior(made_up(draws=1).data, Model(factors=2), draws=400)
    rising = int((prior["sigma_eta"].diff("factor") > 0).sum())
    assert stats.binomtest(rising, 400, chance).pvalue > 1e-3


def test_prior_counts_follow_their_own_parameters_in_the_users_units():
    data = made_up(draws=1).data
    model = Model("poisson", basis=shapes(POINTS), priors=jaxfts.Priors(noise_scale=1e-6))
    prior = jaxfts.simulate_prior(data, model, draws=50)
    smooth = (prior["beta"] * prior["basis"]).sum("factor")
    log_mean = (smooth + scaling_for(data, model).offset(data.exposure)).values
    large = (log_mean > 8) & (log_mean < 100)
    assert large.sum() > 100
    # Six standard deviations of a count with r = 1000.
    np.testing.assert_allclose(np.log(prior["counts"].values[large]), log_mean[large], atol=0.22)
    in_tens = jaxfts.simulate_prior(data.replace(predictors=data.predictors / 10), model, draws=50)
    np.testing.assert_allclose(in_tens["alpha"], 10 * prior["alpha"])


@pytest.mark.smoke
def test_london_from_end_to_end(london_fit):
    data, az = london_fit.data, arviz_compat.arviz()
    expected = london_fit.expected_counts()["mean"].values
    np.testing.assert_array_equal(np.isfinite(expected), data.exists)
    seen = np.isfinite(data.values)
    assert np.corrcoef(np.log(expected[seen]), np.log1p(data.values[seen]))[0, 1] > 0.97
    imputed = london_fit.imputed_counts()
    np.testing.assert_array_equal(imputed["date"], london_fit.forecast().draws["date"])
    with warnings.catch_warnings(action="ignore"):  # of Pareto shapes, in so short a run
        loo = az.loo(london_fit.to_arviz(thin=2))
    thinned = london_fit.idata["sample_stats"]["accept_ridge"][:, ::2]
    np.testing.assert_array_equal(
        london_fit.to_arviz(thin=2)["sample_stats"]["accept_ridge"], thinned
    )
    # Far fewer parameters than counts, as there would not be given θ.
    assert 30 < (loo.p_loo if arviz_compat.is_legacy() else loo.p) < 350


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # within ArviZ 0.23
def test_arviz_traces_the_parameters_that_the_docs_name(london_fit):
    arviz_compat.arviz().plot_trace(london_fit.idata, var_names=["r", "sigma_eps", "nu", "phi"])
    assert len(plt.gcf().axes) >= 8
    plt.close("all")


def test_prior_and_posterior_have_the_same_names(places_fit):
    prior = jaxfts.simulate_prior(places_fit.data, places_fit.model, draws=2)
    assert {name: each.dims for name, each in prior.drop_vars("counts").items()} == {
        name: each.dims for name, each in places_fit.posterior.items()
    }
    expected = places_fit.expected_counts()["mean"].sum(["point"])[:, :-1]
    np.testing.assert_allclose(expected, places_fit.data.values[:, :-1].sum(axis=-1), rtol=0.3)
