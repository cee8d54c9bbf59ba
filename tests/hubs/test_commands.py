"""`jaxfts hub`. A made-up posterior stands in for the sampler, except in one test."""

import re
from inspect import signature
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

from jaxfts import Model, fit, hubs
from jaxfts.cli import console, main
from jaxfts.cli.hub import app
from tests.hubs import made_up
from tests.hubs.made_up import COUNT, LAST, PLACES, QUANTILES, ROUND, flat, required, task, write
from tests.results.synthetic import fake_fit

pytestmark = pytest.mark.filterwarnings("always::jaxfts.ConvergenceWarning")
NAME = f"{ROUND}-a-b.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.cli.preparation.configure_process", lambda: None)

    def run(command, hub, *rest):
        return main(["hub", command, str(hub), *" ".join(rest).split()]), *capsys.readouterr()

    return run


@pytest.fixture
def fits(monkeypatch):
    """The arguments of each call of `fit`."""
    calls = []

    def fit(data, model, **settings):
        calls.append({"data": data, "model": model, **settings})
        basis = np.linalg.qr(np.vander(np.arange(len(data.points)), 2, increasing=True))[0]
        noise = np.random.default_rng(0).uniform(0.1, 0.3, (2, 10, *np.shape(data.places)))
        return fake_fit(data, chains=2, draws=10, basis=basis, sigma_eps=noise)

    monkeypatch.setattr("jaxfts.fitting.fit", fit)
    return calls


@pytest.mark.usefixtures("_no_plots")
def test_forecast_draws_until_converged_and_says_what_it_did(run, fits, hub):
    status, out, err = run("forecast", hub, "--model-id a-b")
    (call,) = fits
    assert (status, call["ess"], call["draws"]) == (0, 400, 500)
    assert call["model"] == Model.surveillance()
    assert "Round 2025-01-11" in out
    assert "3 places, and US as their total" in out
    assert "Not converged" in out
    assert f"{Path('submission/2025-01-11-a-b.csv')} passes the hub's rules." in out
    assert "--round chooses another" in err
    assert re.search("Run again with --draws", err)


@pytest.mark.usefixtures("_no_plots")
def test_forecast_takes_the_data_model_and_sampler_options(run, fits, hub):
    data = f"--location 01 --location 03 --separate --exclude 03:{LAST} --season-start 40"
    model = "--model paper --family poisson --factors 3"
    sampler = "--chains 2 --warmup 9 --draws 8 --thin 7 --kernel paper --precision float32"
    assert run("forecast", hub, f"--model-id a-b --round {ROUND}", data, model, sampler)[0] == 0
    assert [call["data"].name for call in fits] == ["01", "03"]
    data, model = fits[1]["data"], fits[1]["model"]
    assert str(data.dates[-1, 0]) == "2024-10-05"
    assert str(data.dates[np.isfinite(data.values)][-1]) == "2024-12-21"
    assert (model, "ess" in fits[1]) == (Model("poisson", 3), False)
    names = ("chains", "warmup", "draws", "thin", "kernel", "precision")
    assert [fits[1][name] for name in names] == [2, 9, 8, 7, "paper", "float32"]


@pytest.mark.usefixtures("_no_plots", "fits")
def test_forecast_fails_if_the_hub_would_refuse_its_file(run, tmp_path):
    fixed = {"target": required("share"), "horizon": required(0), "location": required("US")}
    tasks = [task(COUNT, QUANTILES), task("share", QUANTILES, units="%", **fixed)]
    hub = made_up.flusight_like(tmp_path / "hub", tasks)
    status, out, err = run("forecast", hub, f"--model-id a-b --round {ROUND} --out .")
    assert (status, Path(NAME).exists()) == (1, True)
    assert "There is no quantile for" in out
    assert "add the rest" in err


@pytest.mark.slow
def test_a_real_fit_gives_a_valid_file_near_the_truth(run, hub):
    """The nation's counts are Poisson near 500, so a third off is over 7 standard deviations."""
    options = f"--model-id a-b --round {ROUND} --out . --chains 1 --warmup 150 --draws 100"
    assert run("forecast", hub, options, "--factors 2")[0] == 0
    table = pd.read_csv(NAME, dtype={"location": str}).query("target == @COUNT")
    medians = table.query("location == 'US' and output_type_id == '0.5'")
    truth = made_up.release(made_up.DATES[-1])["US"][medians["target_end_date"]]
    np.testing.assert_allclose(medians["value"], truth, rtol=1 / 3)
    samples = table.query("output_type == 'sample'")
    wide = samples.pivot(index=["horizon", "output_type_id"], columns="location", values="value")
    assert wide["US"].equals(wide[PLACES].sum(axis=1))


def test_check_names_files_rows_and_rules(run, hub):
    table = flat(ROUND, 2)
    write(Path(NAME), table)
    assert run("check", hub, NAME) == (0, f"{NAME} passes the hub's rules.\n", "")
    table.loc[[7 * cell for cell in range(7)], "value"] = -np.arange(1.0, 8)
    write(Path(wrong := f"{ROUND}-c-d.csv"), table)
    status, out, err = run("check", hub, NAME, wrong)
    assert (status, err) == (1, "error: the hub would refuse 1 of the 2 files\n")
    lines = [line.strip() for line in out.splitlines()]
    assert lines[2:4] == ["value: 7 problems", "row 2: '-1.0' must be at least 0."]
    assert lines[-1] == "and 2 more, in rows 37, 44"
    assert "row 44: '-7.0' must be at least 0." in run("check", hub, wrong, "--all")[1]


def test_backtest_writes_its_tables_and_resumes(run, fits, rivals):
    options = "--against hub-wide,hub-narrow --name ours --out ."
    assert run("backtest", rivals, options, f"--rounds {ROUND}")[0] == 0
    status, out, err = run("backtest", rivals, options, f"--rounds {LAST}:{ROUND}")
    assert (status, [call["ess"] for call in fits]) == (0, [400, 400])
    assert "18 cells of 2 rounds, relative to hub-wide" in out
    assert "2 of 2 fits fell short of an ESS of 400" in out
    assert re.search(r"rounds not converged\nours .* 2\n", out)
    assert re.search(
        r"warning: ours has not converged in 2 of 2 .* --draws \d+.* another --out", err
    )
    assert pd.read_csv("runs.csv")["converged"].tolist() == [False, False]
    scores = pd.read_csv("scores.csv").query("scope == 'place' and season == horizon == 'all'")
    cells = pd.read_csv("forecasts.csv").query("scope == 'place'").groupby("model")["wis"].mean()
    expected = (cells / cells["hub-wide"]).to_dict()
    assert scores.set_index("model")["relative_wis"].to_dict() == pytest.approx(expected)
    assert re.search(rf"ours +{expected['ours']:.2f} \(", out)
    assert Path("comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "options", "status", "message"),
    [
        ("forecast", "", 2, "--model-id"),
        ("forecast", "--model-id jaxfts", 1, "--model-id must be TEAM-MODEL"),
        ("forecast", "--model-id a-b --round 2025-01-05", 1, "try 2025-01-04 or 2025-01-11"),
        ("forecast", "--model-id a-b --profile absent.toml", 1, "absent.toml"),
        ("forecast", "--model-id a-b --model flu", 1, "paper or surveillance"),
        ("forecast", "--model-id a-b --draws 5 --max-sweeps 9", 1, "--draws fixes"),
        ("check", "absent.csv", 1, "absent.csv is not a file"),
        ("backtest", "--against nobody", 1, "no model 'nobody'"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(
    run, fits, hub, command, options, status, message
):
    found, _, err = run(command, hub, options)
    assert (found, fits, list(Path().iterdir())) == (status, [], [])
    assert re.fullmatch(f"error: .*{message}.*\n", err)


@pytest.mark.usefixtures("_no_plots", "fits")
def test_nothing_is_said_again_for_each_place(run, hub):
    status, _, err = run("forecast", hub, f"--model-id a-b --round {ROUND} --separate")
    assert (status, err.count("Run again"), err.count("--joint")) == (0, 1, 1)
    assert "3 of 3 fits have not converged" in err
    assert len(set(err.splitlines())) == len(err.splitlines())


def test_every_argument_that_a_message_names_exists_in_python_and_as_a_flag():
    commands = typer.main.get_command(app).commands
    # Only a call from Python can reach the message about `by=`.
    modules = [
        each for each in Path(hubs.__file__).parent.rglob("*.py") if each.stem != "comparison"
    ]
    reach = {"forecasting": ["forecast"], "backtesting": ["backtest"], "running": ["backtest"]}
    named = {
        (command, match[0], match[1])
        for path in modules
        for match in re.finditer(r"`(\w+)=[^`]*`", path.read_text(encoding="utf-8"))
        for command in reach.get(path.stem, ["forecast", "backtest"])
    }
    assert ("forecast", "`joint=True`", "joint") in named
    for command, text, name in named:
        flags = [flag for each in commands[command].params for flag in each.opts]
        assert console.one_line(text) in flags
        assert name in signature(getattr(hubs, command)).parameters | signature(fit).parameters


def test_the_manual_names_every_flag_and_no_other():
    commands = typer.main.get_command(app).commands.values()
    flags = {
        name for each in commands for one in each.params for name in one.opts + one.secondary_opts
    }
    manual = (Path(__file__).parents[2] / "docs/hubs.md").read_text()
    named = set(re.findall(r"--[a-z][\w-]*", manual))
    assert named == {each for each in flags if each[:2] == "--" and "completion" not in each}


@pytest.mark.usefixtures("_no_plots")
@pytest.mark.parametrize("command", ["forecast --model-id a-b", f"backtest --rounds {ROUND}"])
def test_the_device_is_named_once_and_is_no_setting_of_a_fit(run, fits, hub, command):
    name, options = command.split(" ", 1)
    status, out, _ = run(name, hub, options, "--separate --device cpu")
    assert (status, len(fits)) == (0, 3)
    assert len(re.findall(r'Sampling on \d+ CPU cores?: --device "cpu" asks for it', out)) == 1
    assert not any("device" in call for call in fits)
