"""Which device samples, and the line that says so. Made-up objects stand in for accelerators."""

import logging
from types import SimpleNamespace

import jax
import pytest

import jaxfts
from jaxfts import hubs, studies
from jaxfts.cli import main
from jaxfts.sampling import devices, driver, progress
from jaxfts.sampling.devices import Machine, Work, choose
from tests.studies.toys import climatology, flat, monthly

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
SHORT = {"chains": 2, "warmup": 10, "draws": 10}
CPU, A100, TPU = (SimpleNamespace(device_kind=kind) for kind in ("cpu", "A100", "TPU v5"))
LAPTOP = Machine({"cpu": [CPU]}, "cpu", 8)
SERVER = Machine({"cpu": [CPU], "gpu": [A100]}, "gpu", 8)
ONE_FIT, MANY_CHAINS = Work(4, 1802, False), Work(1024, 1802, False)


@pytest.fixture(scope="module")
def london():
    return jaxfts.datasets.london_measles()


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "jaxfts")
    return lambda: [line for line in caplog.messages if line.startswith("Sampling")]


@pytest.fixture
def placed(monkeypatch):
    """On a machine whose default is a GPU: JAX's default device, for each batch that starts."""
    seen, groups = [], driver.make_groups

    def make_groups(*arguments):
        seen.append(jax.config.jax_default_device)
        return groups(*arguments)

    monkeypatch.setattr(devices, "find_machine", lambda: SERVER)
    monkeypatch.setattr(driver, "make_groups", make_groups)
    return seen


@pytest.mark.parametrize(
    ("device", "work", "machine", "line"),
    [
        (None, MANY_CHAINS, LAPTOP, "on 8 CPU cores: JAX finds no GPU"),
        (None, ONE_FIT, SERVER, "on 8 CPU cores: the GPU would likely be slower for only 4 chains"),
        (None, MANY_CHAINS, SERVER, "on 1 GPU (A100): it should be faster than the CPU for 1,024"),
        ("gpu", ONE_FIT, SERVER, 'on 1 GPU (A100): `device="gpu"` asks'),
        ("cpu", MANY_CHAINS, SERVER, 'on 8 CPU cores: `device="cpu"` asks'),
        (None, ONE_FIT, SERVER._replace(fixed_by="JAX_PLATFORMS"), "on 1 GPU (A100): JAX_PLAT"),
        ("cpu", ONE_FIT, SERVER._replace(fixed_by="JAX_PLATFORMS"), "on 8 CPU cores: `device"),
        (None, MANY_CHAINS, SERVER._replace(default="cpu"), "on 8 CPU cores: that is JAX's"),
        (None, ONE_FIT, Machine({"cpu": [CPU], "tpu": [TPU] * 4}, "tpu", 8), "on 4 TPUs (TPU v5)"),
        (None, ONE_FIT, Machine({"cpu": [CPU] * 2}, "cpu", 2), "on 2 CPU cores, as 2 devices"),
    ],
)
def test_the_choice_and_its_reason(device, work, machine, line):
    choice = choose(device, work, machine)
    assert str(choice).startswith(line)
    assert choice.platform.upper() in choice.where


def test_more_cores_or_a_trend_keep_more_work_on_the_cpu():
    paper, trend = (Work.of(x, 4, 52 * 212) for x in (jaxfts.Model(), jaxfts.Model.surveillance()))
    assert paper.suits_gpu(cores=2)
    assert not paper.suits_gpu(cores=4)
    assert not trend.suits_gpu(cores=2)
    assert trend._replace(chains=64).suits_gpu(cores=2)
    assert Work(1, 10**5, False).suits_gpu(cores=64)  # one chain cannot use a second core


def test_a_users_default_device_is_kept_unless_another_platform_is_asked_for():
    own = jax.devices("cpu")[-1]
    with jax.default_device(own):
        for device, why in ((None, "jax.default_device"), ("cpu", "`device")):
            with devices.on_device(device, MANY_CHAINS) as choice:
                assert jax.config.jax_default_device is own
            assert choice.why.startswith(why)


def test_a_small_fit_leaves_the_gpu_for_all_its_lengthenings_and_says_so_once(london, placed, said):
    jaxfts.fit(london, chains=2, warmup=10, draws=20, ess=10, max_sweeps=100)
    assert len(placed) > 1
    assert set(placed) == {"cpu"}
    assert said() == [f"Sampling {choose(None, Work(2, london.values.size, False), SERVER)}."]
    assert jax.config.jax_default_device is None


def test_fit_many_counts_the_chains_of_all_its_data_sets(london, placed, said, monkeypatch):
    monkeypatch.setattr(devices, "find_machine", lambda: SERVER._replace(cores=1))
    jaxfts.fit_many([london] * 7, **SHORT | {"draws": 1})
    assert set(placed) == {None}
    (line,) = said()
    assert "GPU (A100)" in line
    assert "14 chains" in line


def test_a_checkpoint_and_a_fit_go_on_under_another_device(london, placed, tmp_path):
    path = tmp_path / "run.nc"
    jaxfts.fit(london, **SHORT, checkpoint=path, device="gpu")
    resumed = jaxfts.fit(london, **SHORT | {"draws": 15}, checkpoint=path, device="cpu")
    assert resumed.extend(5, device="gpu").posterior.sizes["draw"] == 20
    assert placed == [None, "cpu", None]


def test_a_study_says_it_once_and_resumes_under_another_device(london, placed, said, tmp_path):
    methods = {"one": studies.FTS(**SHORT, batch=1), "plain": climatology}
    origins = {"seasons": 1965, "observed": [3, 4], "out": tmp_path}
    first = jaxfts.backtest(london, methods, **origins, device="gpu")
    next(tmp_path.glob("methods/one*/*.npz")).unlink()
    resumed = jaxfts.backtest(london, methods, **origins)
    assert resumed.forecasts.equals(first.forecasts)
    assert placed == [None, None, "cpu"]
    assert ["GPU (A100)" in line for line in said()] == [True, False]


def test_a_study_without_chains_names_no_device(said):
    jaxfts.backtest(monthly(), climatology, seasons=2017, device="cpu")
    assert not said()


def test_a_terminal_shows_the_line_once_unless_progress_is_off_or_the_log_has_it(
    monkeypatch, capsys, caplog
):
    monkeypatch.setattr("rich.console.Console.is_terminal", True)
    progress.announce("unwanted", False)
    for line in ("here", "here", "there"):
        progress.announce(line, True)
    with caplog.at_level(logging.INFO, "jaxfts"):
        progress.announce("logged", True)
    assert capsys.readouterr().err == "Sampling here.\nSampling there.\n"
    assert caplog.messages == ["Sampling logged."]


CALLS = {
    "fit": lambda out, **device: jaxfts.fit(monthly(), checkpoint=out / "run.nc", **device),
    "fit_many": lambda out, **device: jaxfts.fit_many([monthly()], errors="return", **device),
    "backtest": lambda out, **device: jaxfts.backtest(monthly(), out=out, **device),
    "run_study": lambda out, **device: studies.run_study(flat, "NB-FTS", out=out, **device),
    "parameter_study": lambda out, **device: studies.parameter_study(
        lambda rng: (monthly(), {"r": 1}), ["r"], out=out, **device
    ),
    "calibrate": lambda out, **device: studies.calibrate(
        monthly(), quantities=["r"], out=out, **device
    ),
    "hub forecast": lambda out, **device: hubs.forecast(out, model_id="a-b", **device),
    "hub backtest": lambda out, **device: hubs.backtest(out, **device),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("device", "message"), [("gpu", "asks for a GPU, but"), ("cuda", "cpu or gpu, not 'cuda'")]
)
def test_an_absent_gpu_or_a_bad_name_is_refused_before_any_work(
    name, device, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(devices, "find_machine", lambda: LAPTOP)
    monkeypatch.setattr(driver, "make_groups", lambda *_: pytest.fail("sampled"))
    with pytest.raises(ValueError, match=message):
        CALLS[name](tmp_path / "out", device=device)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("platforms", "plugin", "cure"),
    [
        ("cpu", True, "JAX_PLATFORMS=cpu hides any. Unset"),
        (None, None, "built for the CPU alone.*pip install"),
        ("cpu,cuda", True, "nvidia-smi"),
    ],
)
def test_the_error_names_the_cause_and_the_cure(platforms, plugin, cure, monkeypatch):
    config = SimpleNamespace(jax_platforms=platforms)
    monkeypatch.setattr(devices, "jax", SimpleNamespace(config=config))
    monkeypatch.setattr(devices, "find_machine", lambda: LAPTOP)
    monkeypatch.setattr(devices, "find_spec", lambda name: plugin)
    with pytest.raises(ValueError, match=cure):
        devices.check_device("gpu")


@pytest.mark.parametrize(
    "command", ["forecast", "backtest", "study", "hub forecast . --model-id a-b", "hub backtest ."]
)
def test_each_command_refuses_an_absent_gpu_in_its_own_terms(
    command, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.cli.preparation.configure_process", lambda: None)
    monkeypatch.setattr(devices, "find_machine", lambda: LAPTOP)
    assert main([*command.split(), "--device", "gpu"]) == 1
    error = capsys.readouterr().err
    assert error.startswith('error: --device "gpu" asks for a GPU')
    assert error.endswith("leave out --device.\n")
