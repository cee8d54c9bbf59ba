"""Unstable interfaces lie in one package, are on only for tested versions, and have fallbacks."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

import jaxfts
from jaxfts.benchmarking.agreement import disagreement
from jaxfts.compiling import fusion, program, switch

ROOT = Path(__file__).parents[2]
UNSTABLE = re.compile(
    r"jax\.(experimental|extend|core|interpreters|lib|_src)\b|jaxlib\.(?!__version__)"
    r"|^xla_|^compiler_options$|jax\.config\.(update|values)"
)
# What would change the interpreter or another library for the whole process.
TAMPERING = re.compile(
    r"^(gc|atexit)\b|sys\.(modules|meta_path|path)|rcParams|set_option|^setattr$"
)
if_allowed = pytest.mark.skipif(
    not switch.allows_unstable(), reason="needs a tested version of JAX"
)


def names_in(source):
    """The imports, dotted names, keywords and one-word strings of some code."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (module + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute | ast.Name):
            yield ast.unparse(node)
        elif isinstance(node, ast.keyword):
            yield node.arg or ""
        elif isinstance(node, ast.Constant) and str(node.value).isidentifier():
            yield str(node.value)


def files_with(pattern):
    return {
        file.relative_to(ROOT / "jaxfts").as_posix()
        for file in (ROOT / "jaxfts").rglob("*.py")
        if any(map(pattern.search, names_in(file.read_text("utf-8"))))
    }


def test_only_one_package_uses_an_unstable_interface():
    assert {name.partition("/")[0] for name in files_with(UNSTABLE)} == {"compiling"}


def test_nothing_changes_the_interpreter_or_another_librarys_modules():
    assert files_with(TAMPERING) == set()


@pytest.mark.parametrize(
    ("pattern", "source"),
    [
        (UNSTABLE, "from jax import extend"),
        (UNSTABLE, "isinstance(x, jax.core.Tracer)"),
        (UNSTABLE, "jit(f, compiler_options=x)"),
        (TAMPERING, "sys.modules.setdefault('dask', None)"),
        (TAMPERING, "import gc"),
    ],
)
def test_a_planted_use_is_found(pattern, source):
    assert any(map(pattern.search, names_in(source)))


def test_the_tested_versions_are_those_that_ci_installs():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (oldest,) = (each.removeprefix("jax>=") for each in dependencies if each.startswith("jax>="))
    (newest,) = re.findall(r"(?m)^NEWEST_JAX = (.*)", (ROOT / "Makefile").read_text())
    assert (oldest, newest) == switch.TESTED_JAX


def built(about="double"):
    """Whether a small program gets the hints. Its result is checked."""
    seen = []

    @fusion.fused
    def double(x):
        seen.append(fusion.inside_fusion())
        return 2 * x

    given = np.ones(3, "f4")
    ready = program.with_fallback(
        lambda: program.Program((about,), double, (given,), jax.devices()).compile()
    )
    assert ready(given).tolist() == [2, 2, 2]
    return seen[-1]


@pytest.fixture(autouse=True)
def _no_cache(monkeypatch):
    monkeypatch.setattr("jaxfts.compiling.cache.folder", None)


@if_allowed
@pytest.mark.smoke
@pytest.mark.parametrize(("value", "is_fused"), [("", True), ("1", False)])
def test_the_hints_can_be_switched_off(value, is_fused, monkeypatch, caplog):
    monkeypatch.setenv("JAXFTS_NO_FUSION", value)
    assert built() == is_fused
    assert not caplog.records


@pytest.mark.parametrize("modules", [[jax, jaxlib], [jaxlib]])
def test_an_untested_version_gets_no_hints_and_one_note(modules, monkeypatch, caplog):
    monkeypatch.delenv("JAXFTS_NO_FUSION", raising=False)
    program._note_untested.cache_clear()
    for module in modules:
        monkeypatch.setattr(module, "__version__", "9.9.9")
    assert [built(), built()] == [False, False]
    (record,) = caplog.records
    assert switch.TESTED_JAX[-1] in record.getMessage()


def raising(kind):
    def fail(*_, **__):
        raise kind("gone")

    return fail


@if_allowed
@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("FUSION_OPTIONS", {"xla_cpu_no_such_option": True}),
        ("set_xla_metadata", raising(TypeError)),
        ("Jaxpr", raising(AttributeError)),
        ("current_trace", raising(ImportError)),
    ],
)
def test_any_failure_of_an_unstable_interface_falls_back(name, broken, monkeypatch, caplog):
    monkeypatch.setattr(f"jaxfts.compiling.internals.{name}", broken)
    assert not built()
    (record,) = [each for each in caplog.records if each.name == "jaxfts"]
    assert record.levelname == "WARNING"
    assert "JAXFTS_NO_FUSION" in record.getMessage()


def test_a_fault_of_the_function_is_raised_and_not_blamed_on_the_hints(caplog):
    with pytest.raises(KeyError, match="gone"):
        program.with_fallback(raising(KeyError))
    assert "JAXFTS_NO_FUSION=1 to skip" not in caplog.text


UNTESTED = """
import sys, warnings, jax, jaxlib, jaxfts
from jaxfts.compiling import switch
switch.TESTED_JAX = ("0.0.0",)
warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
jaxfts.enable_compilation_cache()
jaxfts.fit(jaxfts.datasets.london_measles(), chains=4, warmup=200, draws=200).save(sys.argv[1])
gated = {f"jaxfts.compiling.{name}" for name in ("internals", "executables", "fingerprint")}
assert not gated & sys.modules.keys()
"""


@pytest.mark.smoke
@pytest.mark.thorough
def test_the_plain_path_imports_nothing_unstable_and_has_the_same_posterior(london_fit, tmp_path):
    """The false-alarm rate is 0.1%."""
    environment = {k: v for k, v in os.environ.items() if k != "JAXFTS_NO_FUSION"}
    command = [sys.executable, "-c", UNTESTED, tmp_path / "fit.nc"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert "is not a version that this jaxfts was tested on" in done.stderr
    fits = london_fit, jaxfts.load(tmp_path / "fit.nc")
    gap, limit = disagreement(*(fit.forecast().log_mean.values[..., ::8] for fit in fits))
    assert gap < limit
