"""The command line without the sampler."""

import subprocess
import sys

import pandas as pd
import pytest

import jaxfts
from jaxfts.cli import console, main
from jaxfts.cli.forecast_files import file_names
from tests.results.synthetic import drifting_apart, fake_fit


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(["--version"], f"jaxfts {jaxfts.__version__}"), (["forecast", "--help"], "Examples")],
)
def test_help_and_version_import_nothing_heavy(arguments, expected):
    command = [sys.executable, "-X", "importtime", "-m", "jaxfts", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert expected in done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas", "matplotlib"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with a table in it, where any attempt to sample is an error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.fitting.fit", lambda *_, **__: pytest.fail("sampled"))
    months = pd.date_range("2015-01-01", periods=60, freq="MS")
    table = pd.DataFrame({"date": months, "cases": 12 - months.month, "rain": months.year % 3})
    table.to_csv("forecast.csv", index=False)
    table.assign(cases=range(-1, 59)).to_csv("negative.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--no-such-option", 2, "No such option"),
        ("--draws many", 2, "--draws"),
        ("absent.csv", 1, "absent.csv"),
        ("negative.csv --count cases", 1, "-1"),
        ("forecast.csv --count deaths", 1, "deaths"),
        ("forecast.csv --count cases --predictor rain", 1, "2020 needs rain"),
        ("forecast.csv --count cases --out .", 1, "would replace forecast.csv"),
        ("--out forecast.csv/sub", 1, "cannot write in forecast.csv"),
        ("--season-start 40", 1, "--season-start says how to read a table"),
        ("--family cauchy", 1, "negative_binomial"),
        ("--family normal", 1, "--real"),
        ("--seasons 100000", 1, "--seasons"),
        ("--seasons 4000 --draws 1000000", 1, "GB of memory"),
        ("--seasons 100000 --chains 1 --draws 1", 1, "at most 5,000 seasons"),
        ("--level 95", 1, "such as 0.95"),
        ("--origin 1999", 1, "1944 to 1965"),
        ("--origin 1999-01-01", 1, "outside the table"),
        ("--origin 1960-01-01 --observed 3", 1, "--observed goes with a season"),
        ("--hub --reference-date 1965-03-27", 1, "--reference-date must be"),
        ("--hub-location 06", 1, "add --hub"),
        ("--hub-target deaths", 1, "add --hub"),
    ],
)
def test_a_mistake_is_one_line_before_any_sampling(folder, capsys, arguments, status, message):
    before = set(folder.iterdir())
    assert main(["forecast", *arguments.split()]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert set(folder.iterdir()) == before


def test_a_late_place_leaves_the_others_a_forecast(folder, monkeypatch, capsys):
    table = pd.read_csv("forecast.csv").assign(late=[*range(59), None])
    table.to_csv("two.csv", index=False)
    monkeypatch.setattr("jaxfts.fitting.fit", lambda data, *_, **__: fake_fit(data, draws=20))
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)
    monkeypatch.setattr(jaxfts.Fit, "save", lambda _, path: path.touch())
    assert main(["forecast", "two.csv", "--count", "cases", "--count", "late", "--joint"]) == 0
    assert "the next season is forecast too" in capsys.readouterr().err
    rows = pd.read_csv("forecast/forecast.csv").groupby(["place", "season"]).size()
    assert rows.to_dict() == {("cases", 2020): 12, ("late", 2019): 1, ("late", 2020): 12}
    assert len(pd.read_csv("forecast/peak.csv")) == 3


def test_the_verdict_covers_every_season_forecast(folder, monkeypatch, capsys):
    monkeypatch.setattr("jaxfts.fitting.fit", lambda data, *_, **__: drifting_apart(data))
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)
    monkeypatch.setattr(jaxfts.Fit, "save", lambda _, path: path.touch())
    command = ["forecast", "forecast.csv", "--count", "cases", "--observed", "9"]
    assert main(command) == 0
    assert "\nConverged" in capsys.readouterr().out
    assert main([*command, "--seasons", "2"]) == 0
    out, err = capsys.readouterr()
    assert "\nNot converged" in out
    (line,) = (line for line in err.splitlines() if line.startswith("warning"))
    assert "the forecast (season 2020, point" in line
    assert "--draws" in line


def test_an_interrupt_and_a_bug_end_without_a_traceback(folder, monkeypatch, capsys):
    for error, status in [(KeyboardInterrupt(), 130), (KeyError("x"), 1)]:

        def fail(error=error):
            raise error

        monkeypatch.setattr(jaxfts.datasets, "london_measles", fail)
        assert main(["forecast"]) == status
    assert capsys.readouterr().err.strip().startswith("error: KeyError('x'); this is unexpected")


def test_messages_name_flags_and_hold_no_escape_codes():
    text = "Pass `dayfirst=True` or `dayfirst=False`,\nor `season_start=` \x1b[2J."
    assert console.one_line(text) == "Pass --dayfirst or --monthfirst, or --season-start [2J."


def test_a_name_never_becomes_a_path_or_another_places_file():
    places = ["../../etc/passwd", "C:\\x", "Zürich", "zurich", "東京", "दिल्ली", "?", "!", "x" * 999]
    assert file_names(places) == [
        *("fit-etc-passwd.nc", "fit-c-x.nc", "fit-zurich.nc", "fit-zurich_2.nc"),
        *("fit-東京.nc", "fit-दिल्ली.nc", "fit.nc", "fit_2.nc", f"fit-{'x' * 60}.nc"),
    ]
