"""A parameter study's arithmetic, failures and folder, on made-up posteriors."""

import gc
import pickle
import shutil
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from scipy import stats

from jaxfts import ConvergenceWarning, Curves, Model, SamplingError
from jaxfts.studies import (
    FTS,
    Calibration,
    ParameterStudy,
    load_study,
    parameter_study,
    run_study,
    simulate,
)
from tests.studies.toys import climatology, flat, use_sampler

STORED = Path(__file__).with_name("stored_parameters_v1")
BASIS = np.c_[np.ones(5), np.arange(5) - 2]
KNOWN = FTS(Model(basis=BASIS), chains=2, draws=200)
SCORES = stats.norm.ppf((np.arange(400) + 0.5) / 400)
Z = SCORES[389]  # the 390th of 400 draws is the 97.5% quantile; the 10th is -SCORES[390]
WIDTH = Z + SCORES[390]
study_of = partial(parameter_study, methods=KNOWN, replicates=4)


def poisson(rng, mean=20):
    return Curves(rng.poisson(mean, (3, 5))), {"r": mean, "phi": [mean, mean + 100]}


def about_the_first_count(data, model, settings):
    """r and φ are the first count plus exact normal scores, in a random order."""
    noise = np.random.default_rng(settings.seed).permutation(SCORES).reshape(2, 200)
    value = data.values[0, 0] + noise
    draws = {"basis": np.broadcast_to(BASIS, (2, 200, 5, 2)), "beta": np.zeros((2, 200, 3, 2))}
    draws["phi"] = np.stack([value, value + 100], axis=-1)
    return draws | ({} if model.family == "poisson" else {"r": value})


@pytest.fixture(autouse=True)
def _made_up(monkeypatch):
    use_sampler(monkeypatch, about_the_first_count)


def in_turn(counts):
    """A generator whose replicate i has the first count counts[i], when the truth is 10."""

    def generator(rng):
        index = rng.bit_generator.seed_seq.spawn_key[0]
        return Curves(np.full((3, 5), counts[index])), {"r": 10, "phi": [10, 110]}

    return generator


def test_the_measures_are_those_of_morris_white_and_crowther():
    """The errors are -1, 0, 1 and 4. Both of φ's elements have them, which adds no precision."""
    study = study_of(in_turn([9, 10, 11, 14]), ["r", "phi"])
    squares = np.array([1, 0, 1, 16])
    expected = {"replicates": 4, "failed": 0, "unconverged": 0}
    expected |= {"bias": 1, "bias_se": np.sqrt((4 + 1 + 0 + 9) / (4 * 3)), "rmse": np.sqrt(4.5)}
    expected["rmse_se"] = np.sqrt(((squares - 4.5) ** 2).sum() / (4 * 3)) / (2 * np.sqrt(4.5))
    expected |= {"coverage": 0.75, "coverage_se": np.sqrt(0.75 * 0.25 / 4)}
    expected |= {"width": WIDTH, "width_se": 0}
    rows = [*study.scores().to_dict("records"), *study.scores(by_element=True).to_dict("records")]
    assert rows == [pytest.approx(expected, abs=1e-9)] * 5
    assert study.estimates["element"][:3].tolist() == ["", "factor 1", "factor 2"]


def test_a_grid_agrees_with_the_closed_form_and_keeps_no_fit():
    """The estimate is one Poisson count. Six scores within 4 errors: false alarms under 1%."""
    made, most = [], []

    def r(fit):
        made.append(weakref.ref(fit._run.draws["r"]))
        most.append(sum(each() is not None for each in made))
        return fit.posterior["r"].values

    gc.disable()  # a fit must go when it is scored, not when the collector next runs
    try:
        study = study_of(poisson, {"r": r}, grid={"mean": [4, 25]}, replicates=100)
    finally:
        gc.enable()
    assert len(most) == 200
    assert max(most) <= 2
    for mean, row in zip((4, 25), study.scores().itertuples(), strict=True):
        covered = stats.poisson.pmf([mean - 1, mean, mean + 1], mean).sum()
        assert row.Index == ("r", "NB-FTS", mean)
        assert abs(row.bias) < 4 * row.bias_se
        assert abs(row.rmse - np.sqrt(mean)) < 4 * row.rmse_se
        assert abs(row.coverage - covered) < 4 * row.coverage_se


def test_functions_pairs_summaries_and_labelled_truths(monkeypatch):
    def generator(rng):
        backwards = xr.DataArray([np.nan, 7], {"factor": [2, 1]})
        return Curves(np.full((3, 5), 8)), {"r": 8, "phi": backwards, "band": [1, 5]}

    band = xr.Dataset({"mean": ("x", [2, 2]), "lower": ("x", [1, 1]), "upper": ("x", [3, 4])})
    judged = pd.DataFrame({"r_hat": 1.0, "ess_bulk": [321, 500, 5], "judged": [True, True, False]})
    monkeypatch.setattr("jaxfts.Fit.diagnostics", lambda fit: judged.assign(r_hat_limit=1.01))
    quantities = {"phi": "phi", "band": lambda fit: band}
    quantities["e^r"] = (lambda fit: np.exp(fit.posterior["r"]), lambda truth: np.exp(truth["r"]))
    table = study_of(generator, quantities, replicates=1, estimate="median").estimates
    assert table["element"].tolist() == ["factor 1", "x 0", "x 1", ""]
    np.testing.assert_allclose(table["truth"], [7, 1, 5, np.exp(8)])
    np.testing.assert_allclose(table["estimate"], [8, 2, 2, np.exp(8)], rtol=1e-4)
    np.testing.assert_allclose(table["upper"], [8 + Z, 3, 4, np.exp(8 + Z)])
    assert table["ess"][1] == 321


def test_a_method_is_scored_on_the_quantities_that_it_has_and_on_the_same_data():
    methods = [KNOWN, FTS(Model("poisson", basis=BASIS), chains=2, draws=200)]
    bias = study_of(poisson, ["r", "phi"], methods=methods).scores()["bias"]
    assert bias.index.tolist() == [("r", "NB-FTS"), ("phi", "NB-FTS"), ("phi", "Pois-FTS")]
    assert bias["phi", "NB-FTS"] == pytest.approx(bias["phi", "Pois-FTS"])


def test_failed_and_unconverged_replicates_are_counted(monkeypatch, tmp_path):
    def troubled(data, model, settings):
        draws, count = about_the_first_count(data, model, settings), data.values[0, 0]
        if count == 1:
            raise SamplingError("not finite")
        draws["r"] = draws["r"] + {2: np.nan, 14: np.array([[-3], [3]])}.get(count, 0)
        return draws

    def generator(rng, case):
        return in_turn([-1, 1, 2, 14, 9, 11] if case == "=$a$" else [1] * 6)(rng)

    use_sampler(monkeypatch, troubled)
    with (
        pytest.warns(RuntimeWarning, match="9 of 12 replicates failed"),
        pytest.warns(ConvergenceWarning, match="1 of 12"),
    ):
        study = study_of(generator, "r", grid={"case": ["=$a$", "_b"]}, replicates=6)
    reasons = study.failures["reason"][:3]
    for reason, part in zip(reasons, ["negative", "not finite", "quantity 'r'"], strict=True):
        assert part in reason
    counts = ["replicates", "failed", "unconverged"]
    assert study.scores()[counts].values.tolist() == [[3, 3, 1], [0, 6, 0]]
    assert study.scores(converged_only=True)[counts].values.tolist() == [[2, 3, 1], [0, 6, 0]]
    assert study.scores()["bias"].iloc[0] == pytest.approx(4 / 3)
    assert study.scores(converged_only=True)["bias"].iloc[0] == pytest.approx(0, abs=1e-9)
    assert "12 fits, 9 failed, 1 not converged" in repr(study)

    study.to_csv(tmp_path)
    assert pd.read_csv(tmp_path / "scores.csv")["case"].tolist() == ["'=$a$", "_b"]
    figure = study.plot()
    assert figure.axes[0].containers[0].lines[0].get_ydata()[0] == pytest.approx(4 / 3)
    assert figure.axes[0].get_xticklabels()[0].get_text() == r"=\$a\$"
    plt.close(figure)


def test_a_folder_grows_by_replicates_and_scenarios_and_runs_nothing_twice(monkeypatch, tmp_path):
    fitted = []
    use_sampler(monkeypatch, lambda *given: fitted.append(1) or about_the_first_count(*given))
    study_of(poisson, "phi", grid={"mean": [4]}, replicates=2, out=tmp_path)
    whole = partial(study_of, poisson, "phi", grid=[{"mean": 4}, {"mean": 9}], replicates=3)
    resumed = whole(out=tmp_path)
    assert len(fitted) == 6
    for other in (whole(), ParameterStudy.load(tmp_path)):
        pd.testing.assert_frame_equal(resumed.estimates, other.estimates, check_exact=True)
    assert len(whole(out=tmp_path, replicates=1).runs) == 2

    for change in ({"level": 0.9}, {"seed": 1}, {"estimate": "median"}, {"grid": None}):
        with pytest.raises(ValueError, match="other settings"):
            whole(out=tmp_path, **change)
    with pytest.raises(ValueError, match="other settings"):
        study_of(poisson, {"phi": lambda fit: 0}, grid={"mean": [4]}, out=tmp_path)
    for other in (load_study, Calibration.load, lambda x: run_study(flat, climatology, out=x)):
        with pytest.raises(ValueError, match=r"another kind of study.*ParameterStudy\.load"):
            other(tmp_path)


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_version_1_stays_readable_and_resumable(tmp_path):
    stored = ParameterStudy.load(STORED)
    assert stored.estimates[["dispersion", "quantity", "truth"]].values.tolist() == [[5, "r", 5]]
    generator = partial(simulate, seasons=3, points=5, observed=2, missing=0)
    folder = shutil.copytree(STORED, tmp_path / "study")
    resumed = study_of(generator, "r", grid={"dispersion": [5]}, replicates=2, out=folder)
    pd.testing.assert_frame_equal(resumed.runs[:1], stored.runs)
    assert resumed.scores()["replicates"].tolist() == [2]


def test_a_simulation_has_its_truth_and_is_fitted_up_to_its_origin(monkeypatch):
    simulation = simulate(0, dispersion=7)
    assert simulation.truth["r"] == 7
    assert simulation.truth["sigma_eps"] == pytest.approx(
        np.log(simulation.expected).std() / 10, 1e-3
    )
    for copy in (pickle.loads(pickle.dumps(simulation)), simulation._replace(observed=3)):
        assert (len(copy), copy.truth) == (3, simulation.truth)

    seen = []
    use_sampler(monkeypatch, lambda *given: seen.append(given[0]) or about_the_first_count(*given))
    study_of(partial(simulate, seasons=3, points=5, observed=2, missing=0), "r", replicates=1)
    assert np.isnan(seen[0].values[-1]).tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": 3}, "must be a callable"),
        ({"generator": lambda rng: poisson(rng)[0]}, r"must return \(data, truth\)"),
        ({"quantities": "nu"}, "no true value of 'nu', only of r, phi"),
        ({"quantities": "rr"}, "no 'rr'. Choose from"),
        ({"quantities": []}, "is empty"),
        ({"quantities": [len]}, "or a dict"),
        ({"quantities": {"r": 3}}, "or a function"),
        ({"quantities": {"r": (len, 3)}}, "must be a pair"),
        ({"quantities": "beta", "methods": Model(factors=2)}, "signs and order"),
        ({"grid": {"men": [1]}}, "unexpected keyword argument 'men'"),
        ({"grid": {"mean": []}}, "no scenario"),
        ({"grid": {"mean": [4, 4.0]}}, "Two scenarios"),
        ({"grid": {"mean": [4, 0]}}, "count is zero"),
        ({"grid": {"width": [4]}}, "a column 'width'"),
        ({"grid": [{"mean": 4}, {}]}, "same names"),
        ({"grid": [4]}, "dict of lists"),
        ({"methods": "RW-FDA"}, "no posterior"),
        ({"methods": FTS(joint=False)}, "joint=False"),
        ({"methods": ["NB-FTS", "Pois-FTS"]}, "Pois-FTS has none"),
        ({"estimate": "mode"}, "estimate must"),
        ({"interval": "hpd"}, "interval must"),
        ({"level": 95}, "level must"),
        ({"replicates": 0}, "replicates must"),
    ],
)
def test_a_bad_call_is_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study_of(**{"generator": poisson, "quantities": "r", "out": tmp_path} | change)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda fit: fit.posterior["r"].mean(), "not a summary"),
        (lambda fit: 3.0, "must be draws"),
        (lambda fit: fit.posterior["beta"], "true value has shape"),
        (lambda fit: fit.posterior, "lower and upper"),
        (
            lambda fit: xr.Dataset(
                dict.fromkeys(["mean", "lower", "upper"], 1), attrs={"level": 0.5}
            ),
            "level",
        ),
    ],
)
def test_a_function_that_gives_the_wrong_thing_is_named(function, message):
    with pytest.warns(RuntimeWarning, match=f"{message}.*in the quantity 'phi'"):
        study = study_of(poisson, {"phi": function}, replicates=1)
    with pytest.raises(ValueError, match="Every replicate failed"):
        study.scores()
