import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr

import jaxfts
from jaxfts.assembly.building import assemble
from jaxfts.results import arviz_compat, labels, storage
from jaxfts.sampling import driver
from tests import outside

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")

STORED = Path(__file__).with_name("stored")
FORMATS = range(1, storage.FORMAT_VERSION + 1)


def assert_same_run(found, expected):
    xr.testing.assert_identical(found.data.to_dataset(), expected.data.to_dataset())
    assert (found.model, found.settings) == (expected.model, expected.settings)
    assert found.sweeps == expected.sweeps
    assert found.scaling.to_json() == expected.scaling.to_json()
    # A factor's sign is not identified, so the draws are compared with their signs aligned.
    xr.testing.assert_identical(labels.label(found)[0], labels.label(expected)[0])
    for part in ("stats", "position", "tuning"):
        assert getattr(found, part).keys() == getattr(expected, part).keys()
        for name, values in getattr(expected, part).items():
            np.testing.assert_array_equal(getattr(found, part)[name], values, name, strict=True)


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(STORED / "fit-v1.nc", tmp_path))


@pytest.mark.parametrize("name", ["london_fit", "places_fit"])
def test_a_saved_fit_comes_back_exactly(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded = jaxfts.load(tmp_path / "fit.nc")
    assert_same_run(loaded._run, fit._run)
    xr.testing.assert_identical(loaded.forecast().draws, fit.forecast().draws)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


def test_a_checkpoint_without_draws_comes_back_and_says_what_it_is(places_fit, tmp_path):
    run = places_fit._run
    draws, stats = ({k: v[:, :0] for k, v in part.items()} for part in (run.draws, run.stats))
    early = replace(run, draws=draws, stats=stats, sweeps=50)
    storage.save_run(early, tmp_path / "early.nc")
    assert_same_run(storage.load_run(tmp_path / "early.nc"), early)
    with pytest.raises(ValueError, match=r"fit\.extend\(\)"):
        jaxfts.load(tmp_path / "early.nc").forecast()


@pytest.mark.smoke
@pytest.mark.parametrize("version", FORMATS)
def test_every_format_still_opens_here_and_in_arviz(version, tmp_path):
    path = STORED / f"fit-v{version}.nc"
    fit = jaxfts.load(path)
    assert fit.data.values[0].tolist() == [4, 9, 25, 40, 31, 14, 6, 3]
    table = fit.forecast().summary()
    assert table["point"].tolist() == [4, 5, 6, 7, 8]
    assert table["median"][0] > 2 * table["median"][4]

    fit.save(tmp_path / "again.nc")
    for file in (path, tmp_path / "again.nc"):
        assert_same_run(storage.load_run(file), fit._run)
        opened = arviz_compat.arviz().from_netcdf(str(file))
        np.testing.assert_array_equal(opened.posterior["phi"], fit.posterior["phi"])
        np.testing.assert_array_equal(opened.observed_data["counts"], fit.data.values)
        opened.close()


@pytest.mark.parametrize("name", ["fit", "places"])
@pytest.mark.parametrize("version", FORMATS)
def test_every_formats_position_is_its_last_draw(version, name):
    """Format 1's β follow from its other terms only with the carry-over that was fitted."""
    run = jaxfts.load(STORED / f"{name}-v{version}.nc")._run
    position = assemble(run.data, run.model, run.scaling).in_users_units(run.position)
    for parameter, draws in run.draws.items():
        np.testing.assert_allclose(abs(position[parameter]), abs(draws[:, -1]), 1e-9, 1e-9)
    assert name == "fit" or np.abs(run.position["carry_over"]).max() > 0.01


def test_a_fit_with_a_users_terms_and_prior_still_opens():
    bare = jaxfts.load(STORED / "own-v3.nc")
    assert bare.posterior["walk"].shape == (2, 20, 4, 8)
    assert repr(bare).endswith("MeanSeason(), <RandomWalk, not loaded>, <Holiday, not loaded>>")
    own = [jaxfts.terms.MeanSeason(), outside.RandomWalk(), outside.Holiday()]
    model = jaxfts.Model(terms=own, priors={"r": dist.Gamma(4.0, 0.1)})
    medians = jaxfts.load(STORED / "own-v3.nc", model=model).forecast().summary()["median"]
    assert medians[0] > 2 * medians[4]


def test_a_stored_surveillance_fit_keeps_its_seasonal_term(tmp_path):
    """Version 0.2.0 wrote this file, and gave these numbers."""
    jaxfts.load(STORED / "surveillance-v2.nc").save(tmp_path / "again.nc")
    for fit in map(jaxfts.load, (STORED / "surveillance-v2.nc", tmp_path / "again.nc")):
        assert fit.model == jaxfts.Model.surveillance()
        assert "terms: Seasonal(basis='harmonics'), Trend()" in repr(fit)
        log_mean = fit.forecast().log_mean.mean(("chain", "draw"))[:, 0]
        np.testing.assert_allclose(log_mean, [5.229148047474029, 4.49167978125198])
        np.testing.assert_allclose(fit.expected_counts()["mean"][0, 0, 3], 40.96098741257347)


def test_the_surveillance_preset_keeps_every_released_name():
    old, new = (jaxfts.load(STORED / f"surveillance-v{version}.nc") for version in (2, 3))
    assert "terms: Harmonics(), Trend()" in repr(new)
    for name, draws in old.posterior.items():
        assert new.posterior[name].sizes == draws.sizes
    assert not new.posterior["beta"].any()
    xr.testing.assert_identical(new.basis_functions()["mean"], old.basis_functions()["mean"])
    assert not new.coefficients()["band_upper"].any()
    assert not new.season_effects()["band_upper"].any()
    # With the trend it adds up to the curve, whose first points are in the forecast.
    draws = new.posterior.isel(season=-1, point=3).mean(("chain", "draw"))
    trend = sum(draws[f"{x}{part}"] for x in ("", "shared_") for part in ("smooth", "rough"))
    np.testing.assert_allclose(
        new.intercept_function()["mean"][:, 3] + trend,
        new.forecast().log_mean.mean(("chain", "draw"))[:, 0],
        atol=1e-5,
    )
    assert np.isfinite(new.diagnostics(2).query("judged")["r_hat"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_a_stored_surveillance_fit_goes_on_as_it_was_or_starts_a_new_one(tmp_path):
    old, model = jaxfts.load(path := STORED / "surveillance-v2.nc"), jaxfts.Model.surveillance()
    (checkpoint := tmp_path / "checkpoint.nc").write_bytes(path.read_bytes())
    options = {"chains": 2, "warmup": 200, "draws": 15, "progress": False}
    longer = jaxfts.fit(old.data, model, checkpoint=checkpoint, **options)
    xr.testing.assert_identical(longer.posterior.isel(draw=slice(10)), old.posterior)
    assert longer.posterior["beta"][:, -1].all()
    warm = jaxfts.fit(old.data, model, start=old, **options)
    assert not warm.posterior["beta"].any()


def test_format_1s_latent_scales_are_migrated():
    with xr.open_datatree(STORED / "places-v1.nc", engine="h5netcdf") as tree:
        old = {name: each.values for name, each in tree["sampler_state"].data_vars.items()}
    run = storage.load_run(STORED / "places-v1.nc")
    new = run.position
    pairs = {
        "log_precisions": -2 * np.log([new[f"sigma_{x}"] for x in ("eta", "mu", "place")]),
        "shrinkage_shapes": np.array([new[f"a_{x}"] for x in ("eta", "mu", "place")]),
    }
    pairs = {name: values.swapaxes(0, 1) for name, values in pairs.items()} | {
        "horseshoe_overall": new["lambda_global"] ** -2,
        "horseshoe_each": np.hstack([new["lambda_alpha"], new["lambda_carry_over"]]) ** -2,
        "horseshoe_local": np.hstack([new["sigma_alpha"], new["sigma_carry_over"]]) ** -2,
        "theta": new["theta"],
        "tuning_anchor": run.tuning["anchor"],
    }
    for name, values in pairs.items():
        np.testing.assert_allclose(values.ravel(), old[name].ravel(), rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("name", "inputs", "counts", "log_means"),
    [
        ("fit", {}, 15777, 2215.9256254796),
        ("places", {"predictors": [4, 5, 6]}, 172309, 7047.51137072),
    ],
)
def test_format_1_forecasts_as_it_did(name, inputs, counts, log_means, tmp_path):
    """The sums are those that the release which wrote the files gives."""
    jaxfts.load(STORED / f"{name}-v1.nc").save(tmp_path / "again.nc")
    for path in (STORED / f"{name}-v1.nc", tmp_path / "again.nc"):
        forecast = jaxfts.load(path).forecast(3, **inputs)
        assert forecast.draws.sum() == counts
        assert forecast.log_mean.sum() == pytest.approx(log_means, rel=1e-10)


@pytest.mark.parametrize("name", ["fit", "places"])
@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.thorough
def test_every_format_still_draws_more(version, name):
    fit = jaxfts.load(STORED / f"{name}-v{version}.nc")
    longer = fit.extend(5, progress=False)
    assert longer.posterior.sizes["draw"] == fit.posterior.sizes["draw"] + 5
    np.testing.assert_array_equal(longer.posterior["r"][:, :-5], fit.posterior["r"])
    assert longer._run.scaling.carry_over == min(version, 2)
    # Format 1 has fewer statistics than a sweep reports. None may be made up for its draws.
    assert longer._run.stats.keys() == fit._run.stats.keys()
    for statistic, values in longer._run.stats.items():
        np.testing.assert_array_equal(values[:, :-5], fit._run.stats[statistic])


@pytest.mark.thorough
def test_a_format_1_checkpoint_from_warm_up_is_finished(tmp_path):
    path = shutil.copy(STORED / "checkpoint-v1.nc", tmp_path)
    stopped = jaxfts.load(path)
    assert stopped._run.sweeps == 120
    options = {"chains": 2, "warmup": 200, "draws": 20, "progress": False}
    fit = jaxfts.fit(stopped.data, jaxfts.Model("poisson", 2), checkpoint=path, **options)
    assert_same_run(fit._run, stopped.extend(progress=False)._run)
    assert_same_run(storage.load_run(path), fit._run)
    np.testing.assert_allclose(fit.forecast().summary()["median"], [42, 33, 16, 8, 5], rtol=0.5)


def test_lost_or_outdated_tuning_is_rebuilt_from_the_position(london_fit):
    run = london_fit._run
    tuning = {"weak_step": np.zeros((4, 99)), "of_a_retired_move": np.zeros(4)}
    longer = replace(run, tuning=tuning, settings=replace(run.settings, draws=400))
    resumed = driver.resume(longer)
    assert resumed.tuning.keys() == run.tuning.keys()
    np.testing.assert_array_equal(resumed.tuning["anchor"], run.position["theta"].reshape(4, 1, -1))
    total = 1 / resumed.draws["r"] + resumed.draws["sigma_eps"] ** 2
    assert total[:, 200:].mean() == pytest.approx(total[:, :200].mean(), rel=0.05)
    assert resumed.stats["accept_seasons"][:, 200:].mean() > 0.5


@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    os.truncate(saved, int(share * saved.stat().st_size))
    with pytest.raises(ValueError, match="truncated or damaged"):
        jaxfts.load(saved)


def test_changed_numbers_and_lost_groups_are_noticed(saved):
    with h5py.File(saved, "r+") as file:
        file["posterior/r"][0, 0] += 1
    with pytest.raises(ValueError, match="not those that were saved"):
        jaxfts.load(saved)
    with h5py.File(saved, "r+") as file:
        del file["sampler_state"]
    with pytest.raises(ValueError, match=r"damaged.*sampler_state"):
        jaxfts.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["jaxfts_format"] = storage.FORMAT_VERSION + 1
    with pytest.raises(ValueError, match="upgrade jaxfts"):
        jaxfts.load(saved)


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "table.nc").write_text("date,count\n2020-01-04,3\n")
    xr.Dataset({"x": ("a", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["x"] = np.zeros((2, 3))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="is not a saved fit"):
            jaxfts.load(path)
    with pytest.raises(FileNotFoundError):
        jaxfts.load(tmp_path / "absent.nc")


def test_extending_gives_the_draws_of_one_longer_run(london_fit, tmp_path):
    settings = {"chains": 4, "warmup": 200, "thin": 1, "progress": False}
    jaxfts.fit(london_fit.data, draws=130, **settings).save(tmp_path / "short.nc")
    extended = jaxfts.load(tmp_path / "short.nc").extend(70, progress=False)
    assert_same_run(extended._run, london_fit._run)


# Checkpoints come after every short chunk. Once one holds draws, the next write hangs half done.
DOOMED = """
import os, time
import jaxfts
from jaxfts.sampling import driver
from tests import outside

def hang_once_draws_are_saved(descriptor):
    if os.path.exists("run.nc") and jaxfts.load("run.nc")._run.sweeps > 200:
        print("writing", flush=True)
        time.sleep(600)

driver.CHECKPOINT_SECONDS, driver._CHECKPOINT_SHARE = 0, 1e9
plan = driver.plan_chunk
driver.plan_chunk = lambda settings, done, budget, slots: plan(settings, done, 115, slots)
os.fsync = hang_once_draws_are_saved
london = jaxfts.datasets.london_measles()
jaxfts.fit(london, chains=4, warmup=200, draws=200, thin=1, checkpoint="run.nc")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGKILL")
@pytest.mark.thorough
def test_a_killed_run_resumes_to_the_same_draws(london_fit, tmp_path):
    command = [sys.executable, "-c", DOOMED]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as child:
        line = child.stdout.readline()
        child.send_signal(signal.SIGKILL)
    assert (line, child.returncode) == ("writing\n", -signal.SIGKILL)

    path = tmp_path / "run.nc"
    assert 0 < jaxfts.load(path).posterior.sizes["draw"] < 200
    assert_same_run(jaxfts.load(path).extend(progress=False)._run, london_fit._run)
    settings = {"chains": 4, "warmup": 200, "draws": 200, "thin": 1, "progress": False}
    resumed = jaxfts.fit(london_fit.data, checkpoint=path, **settings)
    assert_same_run(resumed._run, london_fit._run)
