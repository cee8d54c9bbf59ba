"""`jaxfts backtest` and `jaxfts study`."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import jaxfts
from jaxfts.cli import console, main
from jaxfts.cli.app import app
from tests.results.synthetic import fake_fit

pytestmark = pytest.mark.thorough

QUICK = ["--methods", "RW-FDA"]


@pytest.fixture(autouse=True)
def cache_calls(monkeypatch):
    """The cache is a setting of the whole process, and would outlive the test."""
    calls = []
    monkeypatch.setattr(
        "jaxfts.compiling.cache.enable_compilation_cache", lambda: calls.append(None)
    )
    return calls


@pytest.fixture
def table(tmp_path):
    months = pd.date_range("2010-01", periods=96, freq="MS")
    counts = np.random.default_rng(0).poisson(30, 96)
    frame = pd.DataFrame({"date": months, "cases": counts, "trend": months.year})
    frame.to_csv(tmp_path / "cases.csv", index=False)
    return tmp_path / "cases.csv"


@pytest.mark.smoke
def test_backtest_writes_what_the_library_computes(tmp_path, capsys):
    origins = ["--seasons", "1955-1956,1960:1961", "--observed", "9,25", "--out", str(tmp_path)]
    for method in ("RW-FDA", "mean-fda"):
        assert main(["backtest", "--methods", method, *origins]) == 0
    assert "Mean-FDA" in capsys.readouterr().out

    london, years = jaxfts.datasets.london_measles(), [1955, 1956, 1960, 1961]
    study = jaxfts.backtest(london, ["RW-FDA", "Mean-FDA"], seasons=years, observed=[9, 25])
    written = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(written["mae"], study.scores("observed")["mae"])
    assert (tmp_path / "comparison.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_sampler_options_reach_the_method(table, tmp_path):
    options = "--count cases --predictor trend --methods NB-FTS --factors 2 --chains 1 --draws 100"
    assert main(["backtest", str(table), *options.split(), "--out", str(tmp_path)]) == 0

    stored = json.loads(next(tmp_path.glob("methods/*/method.json")).read_text())["settings"]
    assert (stored["model"]["factors"], stored["chains"], stored["draws"]) == (2, 1, 100)
    assert pd.read_csv(tmp_path / "forecasts.csv")["forecast"].between(22, 40).all()


@pytest.mark.parametrize("command", ["backtest", "study --replicates 1"])
def test_compiled_code_is_kept_between_runs(tmp_path, cache_calls, command):
    assert main([*command.split(), *QUICK, "--out", str(tmp_path)]) == 0
    assert len(cache_calls) == 1


def test_a_forecast_and_a_backtest_share_a_folder(table, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxfts.fitting.fit", lambda data, *_, **__: fake_fit(data, draws=20))
    monkeypatch.setattr(jaxfts.Fit, "save", lambda _, path: path.touch())
    both = [str(table), "--count", "cases", "--out", str(tmp_path / "out")]
    assert main(["forecast", *both]) == main(["backtest", *both, *QUICK]) == 0
    assert {file.name for file in (tmp_path / "out").glob("[!.]*.*")} == {
        *("forecast.csv", "peak.csv", "forecast.png", "fit.nc"),
        *("scores.csv", "forecasts.csv", "peaks.csv", "runs.csv", "comparison.png", "study.json"),
    }


def test_a_backtest_never_replaces_its_input(table, tmp_path, capsys):
    table = table.rename(tmp_path / "runs.csv")
    before = table.read_bytes()
    assert main(["backtest", str(table), "--count", "cases", *QUICK, "--out", str(tmp_path)]) == 1
    assert "would replace" in capsys.readouterr().err
    assert table.read_bytes() == before


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_study_runs_on_a_scheduler(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster:
        options = ["--replicates", "3", "--methods", "RW-FDA", "--out", str(tmp_path / "out")]
        assert main(["study", *options, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.workers[0].state.executed_count >= 3
    assert len(pd.read_csv(tmp_path / "out" / "forecasts.csv")) == 60


def test_every_argument_that_a_study_advises_is_a_flag_of_its_commands():
    commands = typer.main.get_command(app).commands
    options = [each for name in ("backtest", "study", "bench") for each in commands[name].params]
    flags = {flag for each in options for flag in (*each.opts, *each.secondary_opts)}
    # No command calls a parameter study, `skill`, or a study with a client that is not Dask's.
    in_python_only = {"--joint False", '--score "mae"', "--client"}
    advised = {
        console.one_line(argument)
        for path in Path(jaxfts.studies.__file__).parent.rglob("*.py")
        for argument in re.findall(r"(?<!`)`\w+=[^`]*`", path.read_text())
    }
    assert {"--out", "--observed", "--real"} <= advised
    assert {each.split()[0] for each in advised - in_python_only} <= flags


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("backtest --seasons 1960:1950", "runs backwards"),
        ("backtest --seasons 1930", "no season 1930"),
        ("backtest --observed nine", "whole numbers"),
        ("backtest --methods prophet", "Choose from"),
        ("backtest --observed 60", "lower --observed,"),
        ("backtest --observed 9,9", "--observed has 9 twice"),
        ("backtest --seasons 1960 --observed 60", "--observed 60 leaves nothing"),
        ("study --methods RW-FDA,rw-fda", "once in --methods"),
        ("study --replicates 1000000000000", "fewer than --replicates"),
        ("backtest --kernel quick", "kernel"),
        ("study --dispersion 0", "dispersion must be positive"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, capsys, command, message):
    assert main([*command.split(), "--out", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()
