"""``fit(ess=...)``. The joint fit's eight seasons need no padding, so its compilation serves."""

import io
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

import jaxfts
from jaxfts.assembly.building import rounded_seasons
from jaxfts.cli.options import ConvergingOptions
from jaxfts.results import diagnostics, storage
from jaxfts.results.chain_statistics import rhat_and_ess
from jaxfts.sampling.lengthening import Goal, first_settings, lengthened
from jaxfts.sampling.run import Run, Settings, kept_after

pytestmark = pytest.mark.thorough

GROWING = {"ess": 200, "draws": 200, "warmup": 200, "progress": False}


@pytest.fixture(scope="module")
def grown(places_fit):
    return jaxfts.fit(places_fit.data, places_fit.model, **GROWING)


def run_of(settings, draws):
    return Run(None, None, settings, None, {"x": draws}, {}, {}, {}, settings.sweeps)


def test_it_thins_by_itself_and_ends_converged(grown):
    judged = grown.diagnostics().query("judged")
    assert judged["ok"].all()
    assert judged["ess_bulk"].min() > 200
    assert grown.settings.thin > 1
    assert 100 <= grown.posterior.sizes["draw"] <= 200


@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_its_draws_are_those_of_a_fixed_run_of_its_final_length(places_fit, monkeypatch):
    monkeypatch.setattr(diagnostics, "STUCK_RHAT", np.inf)  # a second warm-up has no fixed twin
    case = places_fit.data, places_fit.model
    ended = jaxfts.fit(*case, **GROWING | {"ess": 100, "draws": 50}, max_sweeps=1500)
    assert ended.settings.thin > 1
    assert jaxfts.fit(*case, **vars(ended.settings)).posterior.equals(ended.posterior)


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_draws(grown, tmp_path, monkeypatch):
    save, path = storage.save_run, tmp_path / "run.nc"

    def save_until_thinned(run, path):
        save(run, path)
        if run.settings.thin > 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(storage, "save_run", save_until_thinned)
        with pytest.raises(KeyboardInterrupt):
            jaxfts.fit(grown.data, grown.model, **GROWING, checkpoint=path)
    assert jaxfts.load(path)._run.sweeps < grown.settings.sweeps
    resumed = jaxfts.fit(grown.data, grown.model, **GROWING, checkpoint=path)
    assert resumed.posterior.equals(grown.posterior)
    assert jaxfts.load(path).posterior.equals(grown.posterior)
    with pytest.raises(ValueError, match="other sampler settings"):
        jaxfts.fit(grown.data, grown.model, **GROWING, seed=1, checkpoint=path)


def test_the_cap_stops_it_with_a_warning_and_the_bar_shows_why_it_goes_on(places_fit, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    with pytest.warns(jaxfts.ConvergenceWarning, match="Fit again with max_sweeps=2800"):
        fit = jaxfts.fit(places_fit.data, places_fit.model, ess=1500, warmup=50, max_sweeps=700)
    assert fit.settings.sweeps == 700
    assert "R-hat 1." in shown.getvalue()
    assert "of 1500" in shown.getvalue()


def test_fit_many_gives_what_fit_gives(grown):
    (fit,) = jaxfts.fit_many([grown.data], grown.model, **GROWING, seed=[0])
    assert fit.posterior.equals(grown.posterior)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    stored = Path(__file__).parents[1] / "results" / "stored" / "checkpoint-v1.nc"
    old = jaxfts.load(path := shutil.copy(stored, tmp_path))
    options = vars(old.settings) | {"ess": 400, "max_sweeps": 4 * old.settings.sweeps}
    fit = jaxfts.fit(old.data, old.model, **options, checkpoint=path)
    assert fit._run.sweeps > old.settings.sweeps


def test_stuck_chains_warm_up_again_unless_the_cap_is_near():
    run = run_of(Settings(draws=500), np.zeros((4, 500)))
    longer = lengthened(run, Goal(400), enough=0.02, is_stuck=True)
    assert longer.settings.warmup > run.sweeps
    assert longer.draws["x"].shape == (4, 0)
    last = lengthened(run, Goal(400, max_sweeps=1600), enough=0.02, is_stuck=True)
    assert (last.settings.warmup, last.settings.sweeps) == (500, 1600)


@pytest.mark.parametrize("draws", [1, 7, 100, 2000])
@pytest.mark.parametrize("enough", [np.nan, 0.01, 0.9, 5])
def test_a_run_that_never_converges_keeps_the_right_draws_and_ends(draws, enough):
    goal = Goal(1, draws, max_sweeps=9_999)
    settings = first_settings(Settings(thin=3), goal)
    for _ in range(30):
        sweeps = settings.warmup + settings.thin * np.arange(1, settings.draws + 1)
        if not (longer := lengthened(run_of(settings, sweeps[None]), goal, enough, False)):
            break
        settings = longer.settings
        kept = np.arange(1, kept_after(settings, longer.sweeps) + 1)
        np.testing.assert_array_equal(longer.draws["x"][0], settings.warmup + settings.thin * kept)
        assert settings.draws <= max(draws, 2)
    else:
        pytest.fail("it did not end")
    assert 9_999 / 2 < settings.sweeps <= 9_999


@pytest.mark.parametrize("correlation", [0.65, pytest.param(0.95, marks=pytest.mark.slow)])
def test_stopping_keeps_the_coverage_of_intervals(correlation):
    """Standard normal AR(1) chains; at 0.65 the first look is a near thing.

    Each check allows 3.5 standard errors, for a false-alarm rate of 0.3% in all. A quantile of some
    500 effective draws holds about 0.001 too little whenever the run stops, which is allowed for.
    """
    rng, goal, runs = np.random.default_rng(0), Goal(400), 200
    masses, errors = [], []
    for _ in range(runs):
        chains = lfilter(
            [np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(4, 30_000))
        )
        settings = first_settings(Settings(), goal)
        while True:
            draws = chains[:, settings.warmup + settings.thin - 1 : settings.sweeps : settings.thin]
            (rhat,), (ess,) = rhat_and_ess(draws[..., None])
            if rhat < diagnostics.MAX_RHAT and ess > goal.ess:
                break
            is_stuck = rhat > diagnostics.STUCK_RHAT
            settings = lengthened(run_of(settings, draws), goal, ess / goal.ess, is_stuck).settings
        masses.append(np.diff(ndtr(np.quantile(draws, [0.025, 0.975])))[0])
        errors.append(draws.mean() * np.sqrt(ess))
    assert abs(np.mean(masses) - 0.95) < 0.001 + 3.5 * np.std(masses) / np.sqrt(runs)
    assert abs(np.mean(np.abs(errors) < 1.96) - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / runs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ess": 0}, "ess"),
        ({"ess": 400, "max_sweeps": 500}, "no draw after a warm-up"),
        ({"ess": 400, "max_sweeps": 2**31}, "below"),
        ({"ess": 400, "seasons": 10**5}, "seasons"),
    ],
)
def test_a_bad_goal_is_refused(options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        jaxfts.fit(jaxfts.datasets.london_measles(), **options)


def test_seasons_are_rounded_up_unless_that_would_slow_a_large_fit():
    def rounded(*shape):
        return rounded_seasons(jaxfts.Curves(np.ones(shape)))

    assert [rounded(seasons, 52) for seasons in range(20, 26)] == [20, 24, 24, 24, 24, 28]
    assert [rounded(50, seasons, 52) for seasons in (5, 7, 34)] == [5, 7, 36]


def test_the_command_line_converges_unless_it_is_given_draws():
    options = ConvergingOptions()
    assert options.until_converged() == {"ess": diagnostics.MIN_ESS, "seed": 0}
    assert replace(options, draws=9).until_converged() == {"draws": 9, "seed": 0}
    assert replace(options, draws=9, ess=5).until_converged() == {"draws": 9, "ess": 5, "seed": 0}
    with pytest.raises(ValueError, match="add --ess"):
        replace(options, draws=9, max_sweeps=999).until_converged()
