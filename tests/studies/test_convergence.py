"""Unconverged fits in every kind of study, on made-up posteriors."""

import re
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from jaxfts import ConvergenceWarning, Curves, Fit, Model, backtest
from jaxfts.assembly.building import scaling_for
from jaxfts.cli import main
from jaxfts.sampling.run import Run, Settings
from jaxfts.studies import FTS, ParameterStudy, calibrate, load_study, parameter_study, run_study
from jaxfts.studies.engine.identity import describe
from tests.studies.toys import climatology, monthly, use_sampler

SMALL = FTS(Model(basis=np.c_[np.ones(12), np.arange(12) - 5.5]), draws=300)
SHORT_CHAINS = [
    {"chains": 256, "superchains": 16, "draws": 10},
    {"chains": 128, "superchains": 32, "draws": 1},
]
ORIGINS = {"seasons": [2015, 2016, 2017], "observed": [0, 5]}


def chains(data, model, settings, *, memory=0.0, apart=0.0, noise_apart=0.0):
    """Stationary AR(1) draws with this `memory` a sweep. Half of the chains lie `apart`."""
    rng, size = np.random.default_rng(settings.seed), (settings.chains, settings.draws)
    rho = memory**settings.thin

    def walk(*shape):
        values = rng.normal(size=(*size, *shape))
        for draw in range(1, settings.draws):
            values[:, draw] = rho * values[:, draw - 1] + np.sqrt(1 - rho**2) * values[:, draw]
        values[: settings.chains // 2] += apart
        return 0.05 * values

    points = data.values.shape[-1]
    basis = np.linalg.qr(np.c_[np.ones(points), np.arange(points)])[0]
    draws = {"basis": np.broadcast_to(basis, (*size, points, 2)), "mu": walk(2)}
    draws |= {"beta": walk(len(data.seasons), 2), "phi": 0.5 + walk(2), "nu": 20 + walk()}
    draws["sigma_eps"] = 1 + walk() + noise_apart * (np.arange(settings.chains) % 2)[:, None]
    return draws | {"sigma_eta": 1 + walk(2), "r": 10 + walk()}


@pytest.fixture
def sampler(monkeypatch):
    """Make every fit's draws with the arguments for `chains` that `rule(data)` gives."""

    def use(rule, diverging=False):
        def iter_fits(datas, model, *, seed, pad_to, **options):
            for index, data in enumerate(datas):
                settings = Settings(seed=seed[index], **options)
                draws = chains(data, model, settings, **rule(data))
                stats = {"diverging": np.full(draws["r"].shape, diverging)}
                about = data, model, settings, scaling_for(data, model)
                yield index, Fit(Run(*about, draws, stats, {}, {}, settings.sweeps))

        monkeypatch.setattr("jaxfts.fitting.iter_fits", iter_fits)
        use_sampler(monkeypatch, lambda data, *rest: chains(data, *rest, **rule(data)))

    return use


def slow_in_2016(data):
    return {"memory": 0.97 * (data.seasons[-1] == 2016)}


def with_truth(rng):
    return monthly(), {"r": 10, "expected": np.full((8, 12), 20.0)}


def test_unconverged_fits_are_counted_everywhere_and_the_advice_cures_them(sampler, tmp_path):
    sampler(slow_in_2016)
    with pytest.warns(ConvergenceWarning, match="2 of 6 fits") as caught:
        study = backtest(monthly(), [SMALL, climatology], **ORIGINS, out=tmp_path)
    with pytest.warns(ConvergenceWarning) as again:
        loaded = load_study(tmp_path)
    (warning,) = caught
    assert [(str(x.message), x.filename) for x in again] == [(str(warning.message), __file__)]
    assert warning.filename == __file__
    for each in (study, loaded):
        assert each.runs["converged"].tolist() == [True, True, False, False] + [True] * 8
        assert each.scores()["unconverged"].to_dict() == {"NB-FTS": 2, "climatology": 0}
        assert each.scores("season")["unconverged"].tolist() == [0, 2, 0, 0, 0, 0]
        assert each.select(observed=5).peak_scores()["unconverged"].tolist() == [1, 0]
        assert repr(each).startswith("Study: 12 forecasts, 0 failed, 2 not converged")
    figure = study.plot()
    assert "2 not converged" in figure.get_suptitle()
    plt.close(figure)

    advice = {k: int(x) for k, x in re.findall(r"`(\w+)=(\d+)`", str(warning.message))}
    assert backtest(monthly(), replace(SMALL, **advice), **ORIGINS).runs["converged"].all()


def test_chains_that_disagree_only_on_the_overdispersion_count(sampler):
    sampler(lambda data: {"noise_apart": 0.5})
    with pytest.warns(ConvergenceWarning, match="1 of 1"):
        study = run_study(lambda rng: (monthly(), 0), SMALL, replicates=1)
    assert study.runs["ess"].item() > 100


def test_one_unconverged_place_marks_its_task(sampler):
    data = monthly(["a", "b"])
    sampler(lambda own: slow_in_2016(own) if own.values[0, 0] == data.values[1, 0, 0] else {})
    with pytest.warns(ConvergenceWarning, match="1 of 2"):
        study = backtest(data, replace(SMALL, joint=False), seasons=[2016, 2017], observed=5)
    assert study.runs["converged"].tolist() == [False, True]
    assert study.scores()["unconverged"].tolist() == [1, 1]  # of the places, and of their total


def test_divergences_count_and_another_kernel_is_advised(sampler):
    sampler(lambda data: {}, diverging=True)
    with pytest.warns(ConvergenceWarning, match='`kernel="fast"`'):
        study = backtest(monthly(), replace(SMALL, kernel="nuts"), seasons=2017)
    assert not study.runs["converged"].item()


@pytest.mark.parametrize("settings", SHORT_CHAINS)
@pytest.mark.parametrize("apart", [0, 4])
def test_many_short_chains_are_judged_by_nested_rhat_in_every_study(sampler, settings, apart):
    sampler(lambda data: {"memory": 0.8, "apart": apart})
    method = replace(SMALL, **settings)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        studies = [
            backtest(monthly(), method, seasons=2017),
            parameter_study(with_truth, ["r", "expected"], methods=method, replicates=1),
            calibrate(monthly(), method, quantities=["r", "phi"], replicates=1),
        ]
    assert [each.runs["reason"].item() for each in studies] == [""] * 3
    assert [each.runs["converged"].item() for each in studies] == [not apart] * 3
    assert len(caught) == 3 * bool(apart)


def test_forecasts_stored_with_no_verdict_are_judged_by_their_ess_and_resume(sampler, tmp_path):
    sampler(slow_in_2016)
    methods = {"long": SMALL, "too short to tell": replace(SMALL, draws=3), "other": climatology}
    run = partial(backtest, monthly(), methods, seasons=[2016, 2017], observed=5, out=tmp_path)
    with pytest.warns(ConvergenceWarning):
        whole = run()
    for path in tmp_path.glob("methods/*/*.npz"):
        with np.load(path) as stored:
            arrays = {name: stored[name] for name in ("header", "forecasts", "peaks")}
        np.savez(path, **arrays)
    for path in tmp_path.glob("methods/*/method.json"):
        path.write_text(re.sub(r',\s*"superchains": null', "", path.read_text()))

    with pytest.warns(ConvergenceWarning, match="3 of 4"):
        assert load_study(tmp_path).scores()["unconverged"].tolist() == [1, 2, 0]
    next(tmp_path.glob("methods/long-*/000001.npz")).unlink()
    with pytest.warns(ConvergenceWarning, match="3 of 4"):
        pd.testing.assert_frame_equal(run().scores(), whole.scores())


def test_a_callable_with_an_fts_bound_to_it_is_known_by_superchains_only_if_it_has_them():
    assert "superchains" not in describe(FTS())
    assert describe(FTS(chains=4, superchains=2))["superchains"] == "2"


def test_loading_a_parameter_study_warns(sampler, tmp_path):
    sampler(lambda data: {"apart": 4})
    with pytest.warns(ConvergenceWarning):
        parameter_study(with_truth, "r", methods=SMALL, replicates=2, out=tmp_path)
    with pytest.warns(ConvergenceWarning, match="2 of 2"):
        ParameterStudy.load(tmp_path)


def test_an_error_that_stops_a_batch_fails_only_its_own_task(sampler):
    def generator(rng):
        return Curves(np.full((3, 12), 1 + rng.bit_generator.seed_seq.spawn_key[0])), 5

    sampler(lambda data: {"memory": 0 // (int(data.values[0, 0]) - 2)})
    with pytest.warns(RuntimeWarning, match="1 of 4 forecasts failed.*ZeroDivision"):
        study = run_study(generator, replace(SMALL, batch=4), replicates=4)
    assert study.failures["replicate"].tolist() == [1]
    assert "1 failed, 0 not converged" in repr(study)


@pytest.mark.filterwarnings("always::jaxfts.ConvergenceWarning")
@pytest.mark.parametrize("command", ["backtest --seasons 1962:1964", "study --replicates 3"])
def test_the_commands_warn_once_and_their_advice_runs(
    sampler, tmp_path, capsys, monkeypatch, command
):
    monkeypatch.setattr("jaxfts.cli.preparation.configure_process", lambda: None)
    sampler(lambda data: {"memory": 0.8})
    words = [*command.split(), "--methods", "NB-FTS", "--factors", "2", "--batch", "3"]
    assert main([*words, "--draws", "50", "--out", str(tmp_path / "short")]) == 0
    said = capsys.readouterr()
    (warning,) = said.err.splitlines()
    assert "3 forecasts, 0 failed, 3 not converged" in said.out
    assert pd.read_csv(tmp_path / "short" / "scores.csv")["unconverged"].tolist() == [3]
    assert pd.read_csv(tmp_path / "short" / "runs.csv")["seconds"].nunique() == 1  # one batch

    advice = " ".join(re.findall(r"--\w+ \d+", warning)).split()
    assert main([*words, *advice, "--out", str(tmp_path / "long")]) == 0
    assert not capsys.readouterr().err
