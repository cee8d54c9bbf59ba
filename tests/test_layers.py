"""Imports point down the layers, and no modules import one another in a cycle.

Every import statement counts: those inside functions and under TYPE_CHECKING too.
"""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxfts"
# From the top down. A module may import its own layer and those below it.
LAYERS = [
    "__main__",
    "__init__",
    "cli",
    "hubs",
    "benchmarking",
    "studies",
    "fitting",
    "results",
    "interop",
    "sampling",
    "assembly",
    "terms",
    "families",
    "inference",
    "model",
    "structure",
    "random",
    "numerics",
    "compiling",
    "datasets",
    "data",
    "files",
    "memory",
    "_version",
]


def import_graph(package):
    """For each module, the package's modules that it imports."""
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts): file
        for file in package.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in files}
    graph = {}
    for name, file in files.items():
        found = set()
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                # `from a import b` names the module a.b if there is one, and else something in a.
                named = (f"{base}.{alias.name}" for alias in node.names)
                found |= {each if each in modules else base for each in named}
        graph[name.removesuffix(".__init__")] = found & modules
    return graph


def cycle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def layer(module):
    return [*module.split("."), "__init__"][1]


def upward_imports(graph):
    return sorted(
        (module, target)
        for module, targets in graph.items()
        for target in targets
        if LAYERS.index(layer(target)) < LAYERS.index(layer(module))
    )


@pytest.fixture(scope="module")
def graph():
    return import_graph(PACKAGE)


def test_every_module_has_a_layer(graph):
    assert {layer(module) for module in graph} - set(LAYERS) == set()


def test_there_is_no_import_cycle(graph):
    assert cycle(graph) == []


def test_imports_point_down(graph):
    assert upward_imports(graph) == []


def test_the_sampler_names_no_shipped_term():
    """Neither by its class nor by its parameters. It cannot import one, since they lie above it."""
    names = r"\"(beta|basis|mu|phi|nu|sigma_eta|smooth|rough|bend|delta|outlier|shock|volatility)\""
    for file in (PACKAGE / "inference").rglob("*.py"):
        assert not re.search(names, file.read_text(encoding="utf-8")), file.name


def test_nothing_in_results_imports_fit(graph):
    importers = [module for module, targets in graph.items() if "jaxfts.results.fit" in targets]
    assert [module for module in importers if layer(module) == "results"] == []


def planted(folder, sources):
    for name, source in {"__init__": "", "model/__init__": "", **sources}.items():
        file = folder / "jaxfts" / f"{name}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(source)
    return import_graph(folder / "jaxfts")


@pytest.mark.parametrize(
    "closing",
    [
        "import jaxfts.model.a",
        "from jaxfts.model import a",
        "from . import a",
        "def f():\n    from jaxfts.model.a import x",
        "if TYPE_CHECKING:\n    from .a import X",
    ],
)
def test_a_planted_cycle_is_found(tmp_path, closing):
    chain = {"model/a": "from jaxfts.model import b", "model/b": "from jaxfts.model.c import x"}
    assert cycle(planted(tmp_path, chain | {"model/c": "import os"})) == []
    found = cycle(planted(tmp_path, chain | {"model/c": closing}))
    assert set(found) == {"jaxfts.model.a", "jaxfts.model.b", "jaxfts.model.c"}


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("import jaxfts", "jaxfts"),
        ("from jaxfts import Fit", "jaxfts"),
        ("from jaxfts import fitting", "jaxfts.fitting"),
    ],
)
def test_a_planted_upward_import_is_found(tmp_path, source, target):
    graph = planted(tmp_path, {"fitting": "import jaxfts.model.a", "model/a": source})
    assert upward_imports(graph) == [("jaxfts.model.a", target)]
