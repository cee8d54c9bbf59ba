"""Every Python example in the README and the docs runs, and the docs name every public name."""

import logging
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxfts
from jaxfts.sampling.run import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def _short_runs(monkeypatch):
    """Default runs are cut to a few sweeps, and logging is put back afterwards."""
    for function in (jaxfts.fit, jaxfts.fit_many):
        short = function.__kwdefaults__ | {"warmup": Settings.warmup // 5, "draws": 100}
        monkeypatch.setattr(function, "__kwdefaults__", short)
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
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in EXAMPLE.findall(page.read_text()):
        exec(compile(example, page.name, "exec"), names)
    assert "jaxfts" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", EXAMPLE.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = [
        *jaxfts.__all__,
        *jaxfts.datasets.__all__,
        *jaxfts.studies.__all__,
        *jaxfts.random.__all__,
    ]
    for kind in (jaxfts.Curves, jaxfts.Fit, jaxfts.Forecast):
        names += [name for name in vars(kind) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
