"""What ``fit`` and ``fit_many`` promise, on London's shape so that one compilation serves."""

import logging
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import jaxfts
from jaxfts.benchmarking.agreement import disagreement
from jaxfts.inference import sweep
from jaxfts.results import arviz_compat
from jaxfts.results.diagnostics import nested_rhat
from jaxfts.results.labels import label, match_factors, schema_of, unlabel
from jaxfts.sampling import checks, chunk, driver, groups, layout, pacing, programs
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 30, "draws": 40, "progress": False}


@pytest.fixture(scope="module")
def london():
    return jaxfts.datasets.london_measles()


def first_states(job):
    spread = layout.choose_layout(job.settings.chains, 1)
    with programs.jax_settings():
        found = groups.make_groups([job], spread)
        start = jax.jit(partial(chunk.start_lanes, kernel=job.settings.kernel))
        for group in found:
            group.state = start(*group.origins)
    return groups.fetch_states(found)[0]


@pytest.mark.smoke
@pytest.mark.filterwarnings("error::jaxfts.ConvergenceWarning")
def test_london_converges_with_the_defaults(london, caplog):
    with caplog.at_level(logging.DEBUG, "jaxfts"):
        fit = jaxfts.fit(london)
    assert "refused" not in caplog.text
    assert fit.forecast().draws.shape == (Settings.chains, Settings.draws, 40)
    assert not jax.config.jax_enable_x64
    assert fit.posterior["r"].dtype == np.float64


def test_draws_depend_on_the_seed_and_not_on_chunks_or_chains(london, monkeypatch):
    options = SHORT | {"draws": 120, "thin": 2}
    whole = jaxfts.fit(london, **options)._run.draws
    for name in ("CHUNK_SECONDS", "_OVERHEADS", "_FIRST_CELLS"):
        monkeypatch.setattr(pacing, name, 0)
    by_single_sweeps = jaxfts.fit(london, **options | {"chains": 3})._run.draws
    for name, values in whole.items():
        np.testing.assert_array_equal(values, by_single_sweeps[name][:2])
    assert (
        len({*whole["r"][:, -1], *jaxfts.fit(london, **options, seed=1)._run.draws["r"][:, -1]})
        == 4
    )


def test_thinning_keeps_every_nth_sweep(london):
    every, third = (jaxfts.fit(london, **SHORT | {"draws": 30 // n, "thin": n}) for n in (1, 3))
    np.testing.assert_array_equal(every.posterior["r"][:, 2::3], third.posterior["r"])


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_the_units_of_exposure_change_no_forecast(london, unit):
    scaled = london.replace(exposure=london.exposure * unit)
    forecasts = [jaxfts.fit(data, **SHORT).forecast().draws for data in (london, scaled)]
    np.testing.assert_array_equal(*forecasts)


def test_only_a_new_shape_compiles(london, monkeypatch):
    jaxfts.fit(london, **SHORT)
    traces = []

    def counted(*arguments):
        traces.append(1)
        raise InterruptedError

    monkeypatch.setitem(sweep.SWEEPS, "fast", counted)
    other = london.replace(values=np.where(london.values > 3000, np.nan, london.values + 2))
    model = jaxfts.Model(priors=jaxfts.Priors(phi_a=2, nu_max=30, roughness_floor=1))
    jaxfts.fit(other, model, chains=3, warmup=7, draws=11, thin=2, seed=2**40, progress=False)
    jaxfts.fit_many([london.since(1950), other, london.since(1960)], **SHORT)
    assert not traces
    with pytest.raises(InterruptedError):
        jaxfts.fit(london.since(1951), **SHORT)
    assert traces


def test_fit_many_gives_each_data_set_its_own_fit(london):
    empty = london.replace(values=london.values * 0)
    datas = [london.since(1955), empty, london]
    short, error, whole = jaxfts.fit_many(datas, **SHORT, seed=[4, 5, 6], errors="return")
    assert "zero" in str(error)
    assert list(short.posterior["season"]) == list(range(1955, 1966))
    assert whole.posterior.equals(jaxfts.fit(london, **SHORT, seed=6).posterior)
    with pytest.raises(ValueError, match=r"Data set 1: Every observed count is zero"):
        jaxfts.fit_many(datas, **SHORT)


def test_a_padded_fit_goes_on_to_the_draws_of_one_longer_run(london, tmp_path):
    datas = [london.since(1955), london]
    padded, longer = (jaxfts.fit_many(datas, **SHORT | {"draws": n})[0] for n in (25, 40))
    assert padded._run.position["theta"].shape == (2, 11, 53)
    padded.save(tmp_path / "fit.nc")
    extended = jaxfts.load(tmp_path / "fit.nc").extend(15, progress=False)
    assert extended.posterior.equals(longer.posterior)


def test_a_chain_that_turns_non_finite_never_reaches_a_result(london):
    healthy, broken = (
        Job.new(london, jaxfts.Model(), Settings(chains=2, warmup=5, draws=5)) for _ in "ab"
    )
    run = driver.sample(healthy)
    position = run.position | {"mu": run.position["mu"] * [[1], [np.nan]]}
    with pytest.raises(jaxfts.SamplingError, match="Chain 1"):
        driver.resume(replace(run, position=position, settings=replace(run.settings, draws=10**4)))
    data = broken.problem.data
    broken.problem = broken.problem.replace(data=data.replace(active=data.active * np.nan))
    results = driver.sample_batch([broken, healthy], layout.choose_layout(4, 1), lambda _: None)
    assert [type(result).__name__ for result in results] == ["SamplingError", "Run"]


def test_ctrl_c_stops_a_long_run_between_chunks(london):
    made = []

    def interrupt(sweeps):
        made.append(sweeps)
        if len(made) == 3 * 4:  # three chunks of each chain
            raise KeyboardInterrupt

    job = Job.new(london, jaxfts.Model(), Settings(warmup=10**9))
    with pytest.raises(KeyboardInterrupt):
        driver.sample_batch([job], layout.choose_layout(4, 1), interrupt)
    assert sum(made) <= 42 * (1 + 32 + 32**2)  # the first chunk, and the most that they can grow


def test_a_run_too_large_for_memory_is_refused_with_the_thin_that_fits(london, monkeypatch):
    monkeypatch.setattr(checks, "available_memory", lambda: 5_000_000)
    with pytest.raises(MemoryError, match=r"`thin=\d+` with `draws=\d+` would fit") as refusal:
        jaxfts.fit(london, draws=400)
    thin, draws = map(int, re.findall(r"=(\d+)", str(refusal.value)))
    assert 400 - thin < thin * draws <= 400
    assert jaxfts.fit(london, warmup=0, draws=draws, thin=thin).settings.thin == thin
    with pytest.raises(MemoryError):
        jaxfts.fit(london, draws=400 // (thin - 1), thin=thin - 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chains": 0}, "chains"),
        ({"draws": 1.5}, "draws"),
        ({"seed": -1}, "seed"),
        ({"kernel": "hmc"}, "fast, paper or nuts"),
        ({"precision": "half"}, "float64 or float32"),
        ({"superchains": 3}, "equal groups"),
        ({"thin": 2**31}, "below"),
    ],
)
def test_bad_settings_are_refused(london, options, message):
    with pytest.raises(ValueError, match=message):
        jaxfts.fit(london, **options)


def test_a_checkpoint_of_another_run_is_refused_and_kept(london, tmp_path):
    path = tmp_path / "run.nc"
    first = jaxfts.fit(london, **SHORT, checkpoint=path)
    with pytest.raises(ValueError, match=r"other sampler settings \(it has `seed=0`, not 1\);"):
        jaxfts.fit(london, **SHORT, seed=1, checkpoint=path)
    assert jaxfts.fit(london, **SHORT, checkpoint=path).posterior.equals(first.posterior)


def test_a_checkpoint_that_cannot_be_written_is_refused_before_sampling(
    london, tmp_path, monkeypatch
):
    monkeypatch.setattr(driver, "sample", lambda *_, **__: pytest.fail("sampled"))
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError, match="choose another `checkpoint=`"):
        jaxfts.fit(london, checkpoint=tmp_path / "file" / "run.nc")


@pytest.mark.smoke
@pytest.mark.thorough
@pytest.mark.filterwarnings("error::jaxfts.ConvergenceWarning")
def test_a_converged_fit_of_many_short_chains_is_reported_so_everywhere(london):
    fit = jaxfts.fit(london, chains=256, superchains=16, warmup=200, draws=10)
    fit.basis_functions()
    fit.coefficients()
    rhat = fit.summary()["r_hat"]
    assert rhat.max() < 1.1 < arviz_compat.rhat(fit.posterior["r"].values)
    for name, draws in [("r", fit.posterior["r"]), ("phi[3]", fit.posterior["phi"].sel(factor=3))]:
        assert rhat[name] == pytest.approx(nested_rhat(draws.values, 16), abs=6e-4)


def test_many_short_chains_share_starts_within_a_superchain(london):
    job = Job.new(london, jaxfts.Model(), Settings(chains=6, superchains=2))
    starts = first_states(job).position["r"][:, 0]
    assert len(set(starts[:3])) == len(set(starts[3:])) == 1
    assert starts[0] != starts[3]
    fit = jaxfts.fit(london, chains=64, superchains=8, warmup=100, draws=4)
    assert len(np.unique(fit.posterior["r"][:, -1])) == 64
    assert fit.diagnostics()["r_hat"].notna().all()


def test_factors_are_matched_across_draws_whatever_their_order_and_sign():
    rng = np.random.default_rng(0)
    shapes = np.linalg.qr(rng.normal(size=(20, 4))).Q
    order = rng.permuted(np.tile(np.arange(4), (2, 50, 1)), axis=-1)
    basis = np.moveaxis(shapes[:, order], 0, 2) * rng.choice([-1, 1], (2, 50, 1, 4))
    size = np.array([4, 3, 2, 1.0])[order] + rng.normal(0, 0.5, order.shape)
    found, signs = match_factors(basis + rng.normal(0, 0.02, basis.shape), size)
    matched = np.take_along_axis(basis, found[:, :, None], -1) * signs[:, :, None]
    np.testing.assert_allclose(np.ptp(matched, axis=(0, 1)), 0)
    np.testing.assert_allclose(np.abs(matched[0, 0]), np.abs(shapes))


def test_labelling_changes_no_curve_and_can_be_undone(london_fit):
    run, posterior = london_fit._run, london_fit.posterior
    curves = posterior["beta"].values @ posterior["basis"].values.mT
    np.testing.assert_allclose(curves, run.draws["beta"] @ run.draws["basis"].mT, atol=1e-12)
    draws, _ = unlabel(*label(run), schema_of(run))
    np.testing.assert_array_equal(draws["phi"], run.draws["phi"])


def test_only_the_paper_kernels_chains_start_in_different_orders_of_the_factors(london):
    """The rough fit's first shape may stand anywhere; 40 chains miss a place in 0.4% of seeds."""
    for kernel in ("paper", "fast"):
        job = Job.new(london, jaxfts.Model(), Settings(chains=40, kernel=kernel))
        cosines = job.rough.guesses["basis"][:, 0] @ first_states(job).position["basis"]
        counts = np.bincount(np.abs(cosines).argmax(axis=1), minlength=6)
        assert (counts > 0).all() if kernel == "paper" else counts[0] > 30


SHARDED = """
import sys, warnings, jax, numpy as np, jaxfts
from jaxfts.sampling import driver
jax.config.update("jax_num_cpu_devices", 2)
warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
seen, record = [], driver._record
def spy(jobs, group, *rest):
    seen.append([shard.data.shape[0] for shard in group.lanes.keys.addressable_shards])
    record(jobs, group, *rest)
driver._record = spy
london = jaxfts.datasets.london_measles()
three, four = (jaxfts.fit(london, chains=n, warmup=200, draws=300) for n in (3, 4))
assert seen[-1] == [2, 2], seen
assert (three._run.draws["r"] == four._run.draws["r"][:3]).all()
assert len(set(three._run.draws["r"][:, -1])) == 3
np.save(sys.argv[1], three.forecast().log_mean.values)
"""


@pytest.mark.thorough
def test_three_chains_on_two_devices_agree_with_one_device(london_fit, tmp_path):
    """The false-alarm rate is 0.1%."""
    path = tmp_path / "log_mean.npy"
    done = subprocess.run([sys.executable, "-c", SHARDED, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    gap, limit = disagreement(
        london_fit.forecast().log_mean.values[..., ::8], np.load(path)[..., ::8]
    )
    assert gap < limit
