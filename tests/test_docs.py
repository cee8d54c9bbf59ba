"""Every Python example in the README and the docs runs, and the docs name every public name."""

import inspect
import logging
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

import jaxfts
from jaxfts import studies
from jaxfts.cli.app import app
from jaxfts.interop.density import LogDensity
from jaxfts.results.forecasts.peak import Peak
from jaxfts.sampling.run import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
MODULES = (
    jaxfts,
    jaxfts.datasets,
    jaxfts.families,
    jaxfts.random,
    jaxfts.structure,
    jaxfts.terms,
    studies,
)
CLASSES = (
    jaxfts.Curves,
    jaxfts.Fit,
    jaxfts.Model,
    jaxfts.Term,
    jaxfts.Family,
    jaxfts.Forecast,
    Peak,
    LogDensity,
    studies.Study,
    studies.ParameterStudy,
    studies.Calibration,
    studies.Prediction,
    studies.FTS,
)


@pytest.fixture
def _short_runs(monkeypatch):
    """Default runs are cut to a few sweeps, and logging is put back afterwards."""
    for function in (jaxfts.fit, jaxfts.fit_many):
        short = function.__kwdefaults__ | {"warmup": Settings.warmup // 5, "draws": 100}
        monkeypatch.setattr(function, "__kwdefaults__", short)
    for function in (studies.parameter_study, studies.calibrate):
        monkeypatch.setitem(function.__kwdefaults__, "replicates", 1)
    short = studies.FTS(warmup=50, draws=50)
    monkeypatch.setitem(studies.parameter_study.__kwdefaults__, "methods", short)
    logger = logging.getLogger("jaxfts")
    monkeypatch.setattr(logging.root, "handlers", [])
    level = logger.level
    yield
    logger.setLevel(level)
    plt.close("all")


@pytest.mark.usefixtures("_short_runs")
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.thorough] * (page != PAGES[0]), id=page.name)
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), names)
    assert "jaxfts" in names


def test_the_readme_shows_the_forecast_that_is_made(london_fit):
    """A median's Monte Carlo error is under 5% here, so false alarms are under 1 in 10⁴."""
    rows = re.findall(r"^ +1965 +(\d+) \S+ +\S+ +([\d,]+) ", PAGES[0].read_text(), re.MULTILINE)
    medians = london_fit.forecast().summary().set_index("point")["median"]
    assert len(rows) == 8
    for point, shown in rows:
        assert medians[int(point)] == pytest.approx(int(shown.replace(",", "")), rel=0.25)


def test_the_readme_lists_every_page_once():
    """Its table is the site's contents."""
    table = PAGES[0].read_text().partition("## The manual")[2].partition("## Citing")[0]
    pages = [*PAGES[1:], *ROOT.glob("notebooks/*.ipynb")]
    assert sorted(ROOT / name for name in re.findall(r"\]\((.*?)\)", table)) == sorted(pages)


@pytest.mark.parametrize("name", ["README.md", "CHANGELOG.md", "CITATION.cff"])
def test_the_version_is_the_packages(name):
    pattern = r"(?i)(?:version:?|##) (\d+\.\d+\.\d+)"
    text = (ROOT / name).read_text().replace("cff-version", "")
    assert re.search(pattern, text)[1] == jaxfts.__version__


def anchors(page):
    headings = re.findall(r"^#+ (.*)", EXAMPLE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", EXAMPLE.sub("", page.read_text()))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def as_code(*pages):
    """The words that stand between backticks."""
    text = " ".join(re.sub(r"(?ms)^```.*?^```", "", page.read_text()) for page in pages)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]*)`", text))))


def exported():
    return {name: getattr(module, name) for module in MODULES for name in module.__all__}


def members():
    """The classes' methods and properties; a field is covered as an argument."""
    return [
        (name, getattr(kind, name))
        for kind in CLASSES
        for name in vars(kind)
        if name[0] != "_" and name not in inspect.get_annotations(kind)
    ]


def test_the_reference_lists_every_public_name():
    names = {*exported(), *(name for name, _ in members())}
    assert names - as_code(ROOT / "docs" / "reference.md") == set()


def test_every_public_name_has_a_docstring_for_the_site():
    named = [*exported().items(), *members()]
    code = [(name, each) for name, each in named if callable(each) or isinstance(each, property)]
    assert [name for name, each in code if not each.__doc__] == []


def test_the_docs_name_every_argument():
    made_by_users = (jaxfts.Curves, jaxfts.Model, jaxfts.Priors, studies.FTS, studies.Prediction)
    items = [*exported().values(), *(member for _, member in members())]
    callables = [each for each in items if callable(each) and not inspect.isclass(each)]
    callables += made_by_users
    arguments = {name for each in callables for name in inspect.signature(each).parameters}
    assert {name for name in arguments if name[0] != "_"} - as_code(*PAGES) == {"self"}


def test_the_docs_name_every_flag_and_no_other():
    root = typer.main.get_command(app)
    options = [option for command in (root, *root.commands.values()) for option in command.params]
    names = {"--help", *(name for each in options for name in (*each.opts, *each.secondary_opts))}
    documented = as_code(ROOT / "docs" / "command-line.md")
    assert {name for name in names ^ documented if name.startswith("--")} == set()


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda page: page.name
)
def test_examples_import_only_public_names(page):
    public = {module.__name__: module.__all__ for module in MODULES}
    for module, names in re.findall(r"from (jaxfts[\w.]*) import ([\w, ]+)", page.read_text()):
        assert set(names.split(", ")) <= set(public.get(module, ())), module
