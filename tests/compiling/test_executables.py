"""Programs kept on disk are found by a later process, and never when anything has changed."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jaxfts.compiling import cache, executables, fingerprint, switch
from jaxfts.compiling.program import Program
from jaxfts.model.state import State
from jaxfts.numerics.record import Record

pytestmark = pytest.mark.skipif(not switch.allows_unstable(), reason="nothing is serialised")
LONG_AGO = (1e9, 1e9)


@pytest.fixture
def source(tmp_path, monkeypatch):
    """The one file of a stand-in for the package."""
    (file := tmp_path / "model.py").write_text("prior = 1")
    os.utime(file, LONG_AGO)
    monkeypatch.setattr(fingerprint, "PACKAGE", tmp_path)
    return file


@pytest.fixture
def folder(source, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", tmp_path / "cache")
    return cache.folder


def is_traced(about=("double",), shape=(3,), dtype="f4", wrap=lambda x: State({"x": x}, {}, x)):
    """Get a program as a new process would, check it, and say whether it had to be traced."""
    given = wrap(jax.device_put(np.ones(shape, dtype), jax.devices()[0]))
    traces = []

    def double(tree):
        traces.append(tree)
        return jax.tree.map(lambda x: 2 * x, tree)

    ready = Program(about, double, (given,), jax.devices()).compile()
    assert jax.tree.structure(ready(given)) == jax.tree.structure(given)
    assert all((leaf == 2).all() for leaf in jax.tree.leaves(jax.device_get(ready(given))))
    return bool(traces)


def test_a_program_is_traced_once_for_its_options_and_types(folder):
    assert [is_traced(), is_traced()] == [True, False]
    assert is_traced(about=("double", "fused"))
    assert is_traced(shape=(4,))
    assert is_traced(dtype="i4")
    assert is_traced(wrap=lambda x: State({"y": x}, {}, x))
    with jax.enable_x64(True):
        assert is_traced()
    assert not is_traced()


def test_other_source_versions_processors_or_flags_get_their_own(folder, source, monkeypatch):
    is_traced()
    source.write_text("prior = 2")
    os.utime(source, LONG_AGO)
    assert [is_traced(), is_traced()] == [True, False]
    for name in ("_versions", "_processor"):
        monkeypatch.setattr(fingerprint, name, lambda: ["another"])
        assert is_traced()
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    assert is_traced()


def test_nothing_is_kept_of_source_edited_since_the_process_began(folder, source):
    source.write_text("prior = 2")
    assert [is_traced(), is_traced()] == [True, True]


class Own(Record):
    values: jax.Array


def test_nothing_is_kept_of_a_component_from_outside_the_package(folder):
    assert [is_traced(wrap=Own), is_traced(wrap=Own)] == [True, True]


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:999] + bytes([x[999] ^ 1]) + x[1000:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    is_traced()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [is_traced(), is_traced()] == [True, False]


def test_writers_at_once_leave_one_whole_file(folder):
    given = jax.device_put(np.ones(3, "f4"), jax.devices()[0])
    writers = [Program(("double",), lambda x: 2 * x, (given,), jax.devices()) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(Program.compile, writers))
    assert len(list(folder.iterdir())) == 1
    assert not is_traced(wrap=lambda x: x)


def test_a_folder_that_cannot_be_written_stops_nothing(folder):
    folder.write_text("a file in the folder's place")
    assert is_traced()


def test_the_programs_used_longest_ago_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(executables, "_MOST_FILES", 2)
    for size in (1, 2):
        is_traced(shape=(size,))
    for file in folder.iterdir():
        os.utime(file, LONG_AGO)
    assert [is_traced(shape=(size,)) for size in (1, 3, 1, 2)] == [False, True, False, True]


@pytest.mark.thorough
def test_a_program_that_calls_lapack_runs_in_a_process_that_never_traced_one(tmp_path):
    script = f"""
import pathlib, jax, numpy as np
from jaxfts.compiling import cache, program
cache.folder = pathlib.Path({str(tmp_path)!r})
given = jax.device_put(4 * np.eye(2, dtype="f4"), jax.devices()[0])
traces = []
root = lambda x: traces.append(x) or jax.numpy.linalg.cholesky(x)
ready = program.Program(("root",), root, (given,), jax.devices()).compile()
print(not traces, ready(given)[0, 0])
"""
    runs = (subprocess.run([sys.executable, "-c", script], capture_output=True) for _ in range(2))
    assert [run.stdout.split() for run in runs] == [[b"False", b"2.0"], [b"True", b"2.0"]]
