"""Imports point down among the parts of studies and hubs, and a move changes no stored name."""

import pkgutil

import pytest

from jaxfts import hubs, studies
from jaxfts.studies.engine.identity import describe
from tests.test_layers import PACKAGE, import_graph

# From the top down. A module may import its own part and those below it.
PARTS = {
    "hubs": "__init__ replay submission checks config",
    "studies": "__init__ speed estimates forecasts baselines engine "
    "simulation method scores figures arguments",
}


@pytest.mark.parametrize("package", PARTS)
def test_imports_point_down_among_the_parts(package):
    def depth(module):
        return PARTS[package].split().index([*module.split("."), "__init__"][2])

    graph = import_graph(PACKAGE)
    own = {module for module in graph if module.startswith(f"jaxfts.{package}")}
    upward = [(a, b) for a in own for b in graph[a] & own if depth(b) < depth(a)]
    assert own
    assert upward == []


@pytest.mark.parametrize("package", [hubs, studies])
def test_no_module_shadows_a_public_name(package):
    modules = {each.name for each in pkgutil.iter_modules(package.__path__)}
    assert modules.isdisjoint(package.__all__)


def test_the_baselines_are_known_by_the_names_that_stored_folders_hold():
    assert {label: describe(each) for label, each in studies.BASELINES.items()} == {
        "Mean-FDA": {"name": "mean_fda"},
        "RW-FDA": {"name": "rw_fda"},
        "SARIMA": {"name": "sarima"},
        "sqrt-SARIMA": {"name": "sqrt_sarima"},
        "NB-TS": {"name": "nb_ts"},
        "Pois-TS": {"name": "pois_ts"},
        "Endemic-epidemic": {"name": "endemic_epidemic"},
    }
