"""The manual as a site: `make docs`.

The source folder is the whole repository, so a link leads to the same place here as in a clone.
"""

import json
import os
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import jaxfts
from jaxfts import datasets, families, hubs, random, studies, terms

project, release = "jaxfts", jaxfts.__version__
copyright = "The jaxfts maintainers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "jaxfts"

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "out"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

default_role = "code"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# Results that users are given, and do not make. Their constructors are private.
RESULTS = ("Fit", "Forecast", "Study", "ParameterStudy", "Calibration")
UNEXPORTED_RESULTS = {
    jaxfts: [
        "results.forecasts.peak.Peak",
        "interop.density.LogDensity",
        "benchmarking.comparison.Benchmark",
    ],
    hubs: ["submission.forecasting.Submission", "replay.comparison.Comparison"],
}


def _lacking_data() -> dict[str, str]:
    """The notebooks that cannot run here, and what each needs."""
    lacking = {}
    if "HUB" in os.environ:  # notebooks run in a temporary folder
        os.environ["HUB"] = str(Path(os.environ["HUB"]).resolve(strict=True))
    else:
        lacking["notebooks/hub_submission"] = "a clone of FluSight, named in `HUB`"
    try:
        datasets.texas_measles()
    except OSError:
        lacking["notebooks/vaccine"] = "a network, or Project Tycho's files in `JAXFTS_DATA_DIR`"
    return lacking


LACKING = _lacking_data()
nb_execution_mode = "force"
nb_execution_excludepatterns = [f"{name}.ipynb" for name in LACKING]
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = -1
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # NumPyro's bar, which is not used


def _contents(readme: str) -> str:
    """The sidebar has a part for each row of the README's table of the manual."""
    table = readme.partition("## The manual")[2]
    parts = []
    for caption, links in re.findall(r"^\| \*\*(.+?)\*\* \|(.+)\|$", table, re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\(([^)#]+)\)", links))
        parts.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```")
    return "\n\n".join(parts)


def _reference() -> str:
    """Each public name's signature and docstring."""
    parts = []
    for module in (jaxfts, datasets, terms, families, random, studies, hubs):
        directives = []
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            if isinstance(value, type):
                signature = "()" if name in RESULTS else ""
                directives.append(f".. autoclass:: {path}{signature}\n   :members:")
            elif callable(value):
                directives.append(f".. autofunction:: {path}")
        for path in UNEXPORTED_RESULTS.get(module, ()):
            home, _, name = f"{module.__name__}.{path}".rpartition(".")
            directives.append(f".. currentmodule:: {home}\n.. autoclass:: {name}()\n   :members:")
        body = "\n\n".join(directives)
        parts.append(f"## `{module.__name__}`\n\n```{{eval-rst}}\n{body}\n```")
    return "\n\n".join(parts)


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += "\n" + _contents(source[0])
    elif page == "docs/reference":
        source[0] += "\n" + _reference()
    elif page in LACKING:
        notebook = json.loads(source[0])
        note = f"\n\n```{{note}}\nTo show its output, `make docs` needs {LACKING[page]}.\n```"
        notebook["cells"][0]["source"] = "".join(notebook["cells"][0]["source"]) + note
        source[0] = json.dumps(notebook)


def _write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("build-finished", _write_index)
