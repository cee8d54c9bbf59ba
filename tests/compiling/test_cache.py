"""The cache holds machine code, so it is used only where no other user could have put any."""

import os
import subprocess
import sys

import jax
import pytest

import jaxfts
from jaxfts.compiling import cache

needs_owners = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A private folder with a file in it. JAX's own setting is left as it is."""
    monkeypatch.setattr(cache, "folder", None)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    (folder := tmp_path / "above" / "cache").mkdir(parents=True, mode=0o700)
    (folder / "code").touch(mode=0o600)
    return folder


def set_modes(folder, above=0o755, own=0o700, file=0o600):
    for path, mode in (folder.parent, above), (folder, own), (folder / "code", file):
        path.chmod(mode)


@needs_owners
@pytest.mark.parametrize(
    "modes",
    [
        {"own": 0o777},
        {"own": 0o1777},
        {"own": 0o770},
        {"above": 0o777},
        {"own": 0o755, "file": 0o666},
    ],
    ids=str,
)
def test_a_folder_that_others_can_write_to_is_refused(folder, modes, caplog):
    set_modes(folder, **modes)
    assert jaxfts.enable_compilation_cache(folder) is cache.folder is None
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert "another user can write to" in record.getMessage()
    assert "JAXFTS_CACHE_DIR" in record.getMessage()


@needs_owners
def test_another_users_folder_is_refused(folder, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert jaxfts.enable_compilation_cache(folder) is None


@pytest.mark.skipif(getattr(os, "geteuid", lambda: 1)(), reason="only root can give a file away")
def test_a_file_planted_before_the_folder_was_made_private_is_refused(folder):
    os.chown(folder / "code", 12345, -1)
    assert jaxfts.enable_compilation_cache(folder) is None


@pytest.mark.parametrize("modes", [{}, {"own": 0o755}, {"above": 0o1777}, {"file": 0o664}], ids=str)
def test_a_private_folder_is_used(folder, modes, caplog):
    set_modes(folder, **modes)
    assert jaxfts.enable_compilation_cache(folder) == cache.folder == folder
    assert not caplog.records


CACHED = """
import sys, jax, jaxfts
jax.jit(lambda x: x + 1)(1)
before = dict(jax.config.values)
jaxfts.enable_compilation_cache(sys.argv[1])
print([name for name, value in jax.config.values.items() if value != before.get(name, value)])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jax.jit(lambda x: x * 3)(1)
"""


@pytest.mark.thorough
def test_jaxs_own_cache_is_given_the_folder_unless_it_has_one(tmp_path):
    def run(**variables):
        inherited = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        command = [sys.executable, "-c", CACHED, tmp_path / "cache"]
        return subprocess.check_output(command, env=inherited | variables, text=True)

    first, second = run(), run()
    assert first.startswith("['jax_compilation_cache_dir']")
    assert "cache_hits" not in first
    assert "cache_hits" in second
    assert run(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own")).startswith("[]")
