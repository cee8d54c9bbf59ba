"""Every flag or argument that a message names exists, in the interface in use."""

import ast
import inspect
import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import jaxfts
from jaxfts.cli import console, flags, main
from jaxfts.cli.app import app
from jaxfts.sampling.lengthening import Goal
from tests.results.synthetic import fake_fit, fit_of
from tests.results.test_diagnostics import apart, noisy_fit
from tests.test_docs import CLASSES, MODULES

PACKAGE = Path(jaxfts.__file__).parent
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
ARGUMENT = re.compile(r"(?<![\w\"])([a-z_]{2,})=(?!=)")
PYTHON = re.compile(r"\w=|\w\(\)|\b(Model|Curves|Priors|FTS)[.(]|jaxfts\.")
ROOT = typer.main.get_command(app)
COMMANDS = {name: each for name, each in ROOT.commands.items() if name != "hub"}
COMMANDS |= {f"hub {name}": each for name, each in ROOT.commands["hub"].commands.items()}


def messages(folder=""):
    """Each file's sentences: its strings with a space in them, but for docstrings."""
    for file in (PACKAGE / folder).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if is_text and " " in node.value and id(node) not in docstrings:
                yield file.relative_to(PACKAGE).as_posix(), node.value


def test_the_library_names_no_flag_and_only_arguments_that_exist():
    modules = (*MODULES, jaxfts.hubs)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    public += [getattr(kind, name) for kind in CLASSES for name in vars(kind) if name[0] != "_"]
    callables = [
        x for x in public if callable(x) and not (inspect.isclass(x) and issubclass(x, Exception))
    ]
    known = {name for each in callables for name in inspect.signature(each).parameters}
    known.add("seconds")  # which only `jaxfts bench` can be told to raise
    found = [(file, text) for file, text in messages() if not file.startswith("cli/")]
    assert [(file, text) for file, text in found if FLAG.search(text)] == []
    named = {(file, name) for file, text in found for name in ARGUMENT.findall(text)}
    assert len(named) > 50
    assert {(file, name) for file, name in named if name not in known} == set()


def test_each_commands_own_messages_name_its_own_flags():
    def flags_for(file):
        stem = re.match(r"cli/([a-z]+)", file)[1].replace("report", "forecast")
        names = [x for x in COMMANDS if x.split()[0].replace("study", "backtest") == stem]
        return {"--help", "--version"}.union(
            *(flags.flags_of(COMMANDS[x]) for x in names or COMMANDS)
        )

    named = {(file, flag) for file, text in messages("cli") for flag in FLAG.findall(text)}
    assert len(named) > 20
    assert {(file, flag) for file, flag in named if flag not in flags_for(file)} == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_no_message_of_the_library_becomes_a_flag_that_the_command_lacks(command):
    texts = [text for file, text in messages() if not file.startswith("cli/")]
    with flags.running(ROOT, command.split()):
        shown = {flag for text in texts for flag in FLAG.findall(console.one_line(text))}
    assert shown <= flags.flags_of(COMMANDS[command])


def test_a_cure_that_the_command_lacks_is_said_to_be_pythons():
    text = "Add rows (in Python, pass x= to forecast()), or use `Model.surveillance()`."
    with flags.running(ROOT, ["forecast", "study"]):
        assert console.one_line(text) == "Add rows, or use --model surveillance."
    with flags.running(ROOT, ["backtest"]):
        assert console.one_line(text) == "Add rows, or use Python's `Model.surveillance()`."


@pytest.fixture(autouse=True)
def _tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)
    monkeypatch.setattr(jaxfts.Fit, "save", lambda _, path: path.touch())
    months = pd.date_range("2015-01-01", periods=57, freq="MS")
    table = pd.DataFrame({"date": months, "cases": 13 - months.month, "rain": months.year % 3})
    table.to_csv("cases.csv", index=False)
    table.tail(20).to_csv("short.csv", index=False)
    table.assign(cases=4).to_csv("flat.csv", index=False)
    table.assign(date=pd.date_range("2015", periods=57, freq="10D")).to_csv("odd.csv", index=False)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ("short.csv --count cases", "or use --model surveillance."),
        ("cases.csv --count cases --factors 40", "--factors 40 is more than"),
        ("cases.csv --count cases --family binomial", "give them with --trials"),
        ("flat.csv --count cases --family gaussian", 'use --family "negative_binomial"'),
        ("cases.csv --count cases --predictor rain --seasons 2", "with its counts missing"),
        ("cases.csv --count cases --covariate rain", "no counts, or fit without it"),
        ("odd.csv --count cases", "Name another column with --date."),
        ("--draws 100000000", "--thin "),
        ("--max-sweeps 100", "--max-sweeps is 100"),
        ("--checkpoint cases.csv/run.nc", "choose another --checkpoint"),
    ],
)
def test_a_refusal_speaks_in_flags(arguments, cure, capsys):
    assert main(["forecast", *arguments.split()]) == 1
    line = capsys.readouterr().err.splitlines()[-1]
    assert cure in line
    assert not PYTHON.search(line)


def forecast_with(fit_to, monkeypatch, capsys, arguments=""):
    monkeypatch.setattr("jaxfts.fitting.fit", lambda data, *_, **__: fit_to(data))
    assert (
        main(["forecast", "cases.csv", "--count", "cases", "--since", "2016", *arguments.split()])
        == 0
    )
    return capsys.readouterr()


def test_a_run_at_its_cap_advises_the_flag_that_raises_it(monkeypatch, capsys):
    def capped(data):
        posterior = noisy_fit(data, change=apart)._posterior
        return fit_of(type(posterior)(**vars(posterior) | {"goal": Goal(400, max_sweeps=2500)}))

    out, err = forecast_with(capped, monkeypatch, capsys)
    assert "\nNot converged" in out
    assert "Run again with --max-sweeps 10000." in err


@pytest.mark.parametrize("apart_by", [0, 0.02])
def test_a_figure_past_the_usual_limit_comes_with_the_limits(apart_by, monkeypatch, capsys):
    def fit_to(data):
        scales = np.random.default_rng(1).uniform(0.4, 0.6, (4, 1000, 2))
        scales[:2] += apart_by
        return noisy_fit(data, sigma_eta=scales)

    out, _ = forecast_with(fit_to, monkeypatch, capsys, "--observed 12 --origin 2019 --seasons 2")
    rhat = float(re.search(r"\nConverged: .* R-hat at most ([\d.]+),", out)[1])
    limits = "R-hat under 1.010 and ESS over 400 for the forecast, but 1.050 and 100 for its spread"
    assert (rhat > 1.01, limits in out) == (bool(apart_by),) * 2


def test_a_note_is_said_once_for_all_the_places(monkeypatch, capsys):
    pd.read_csv("cases.csv").rename(columns={"cases": "A", "rain": "B"}).to_csv(
        "two.csv", index=False
    )
    monkeypatch.setattr(
        "jaxfts.fitting.fit_many", lambda datas, *_, **__: [fake_fit(x, draws=50) for x in datas]
    )
    assert main(["forecast", "two.csv", "--separate", "--hub"]) == 0
    assert capsys.readouterr().err.count("The hub table is for the round of") == 1


def test_each_command_says_its_notes_afresh(capsys):
    for _ in range(2):
        with console.library_messages():
            logging.getLogger("jaxfts").warning("Look.")
    assert capsys.readouterr().err == "note: Look.\n" * 2
