"""The README's commands, as processes outside the checkout, from a fresh install.

``make test-installed`` runs these. Each builds an environment of its own with freshly resolved
dependencies, on the Python that ``INSTALL_WITH`` names.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from jaxfts.compiling.switch import TESTED_JAX
from tests.hubs import made_up

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text("utf-8")
SHELL = "".join(re.findall(r"(?ms)^```sh\n(.*?)^```", README))
COMMANDS = [shlex.split(x, comments=True) for x in SHELL.splitlines() if x.startswith("jaxfts ")]


class Installed:
    def __init__(self, folder, source):
        self.folder, self.cache = folder, folder / "cache"
        hidden = ("JAX", "XLA", "PYTHON", "MPL", "VIRTUAL_ENV")
        self.variables = {k: v for k, v in os.environ.items() if not k.startswith(hidden)}
        self.variables["JAXFTS_CACHE_DIR"] = str(self.cache)
        python = os.environ.get("INSTALL_WITH", sys.executable)
        subprocess.run([python, "-m", "venv", folder / "venv"], check=True, env=self.variables)
        requirement = f"git+{ROOT.as_uri()}"
        if source == "wheel":
            self.run("pip", "wheel", "--quiet", "--no-deps", ROOT)
            (requirement,) = folder.glob("*.whl")
        self.run("pip", "install", "--quiet", "--no-compile", requirement)

    def run(self, program, *arguments, **variables):
        command = [self.folder / "venv" / "bin" / program, *arguments]
        options = {"cwd": self.folder, "env": self.variables | variables, "text": True}
        done = subprocess.run(command, capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        return done


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("wheel", marks=pytest.mark.installed),
        pytest.param("git", marks=pytest.mark.slow),
    ],
)
def installed(request, tmp_path_factory):
    yield (found := Installed(tmp_path_factory.mktemp(request.param), request.param))
    shutil.rmtree(found.folder)


def test_the_first_command_converges_on_london_and_is_fused(installed):
    about = "import jax, jaxfts, sys; print(jaxfts.__file__, jax.__version__, sys.version)"
    file, version, *python = installed.run("python", "-c", about).stdout.split()
    print("JAX", version, "on Python", python[0])
    assert Path(file).is_relative_to(installed.folder)
    assert Path(file).with_name("py.typed").exists()
    assert (Path(file).parent / "benchmarking" / "peers" / "nb_fts.stan").exists()

    (command,) = re.findall(r"\$\(BIN\)/(jaxfts .*)", (ROOT / "Makefile").read_text())
    cold, warm = (installed.run(*command.split()) for _ in range(2))
    assert "\nConverged" in cold.stdout
    assert cold.stdout == warm.stdout
    out = installed.folder / "out"
    assert list(pd.read_csv(out / "forecast.csv")["point"]) == list(range(14, 54))
    assert {x.name for x in out.glob("[!.]*")} == {
        "forecast.csv",
        "peak.csv",
        "forecast.png",
        "fit.nc",
    }
    # Only the fused path keeps programs, and every other says so.
    kept = len(list(installed.cache.glob("*.program")))
    if version in TESTED_JAX:
        assert (kept, cold.stderr) == (2, "")
    else:
        assert kept == 0
        assert "is not a version that this jaxfts was tested on" in cold.stderr


def test_the_readmes_other_commands(installed):
    folder = installed.folder
    london = pd.read_csv(ROOT / "jaxfts" / "data" / "london_measles.csv")
    london[["date", "cases"]].to_csv(folder / "cases.csv", index=False)
    flu = made_up.release(made_up.LAST)["03"].rename("cases").rename_axis("date")
    flu.to_csv(folder / "flu.csv")
    hub = made_up.flusight_like(folder / "FluSight-forecast-hub")
    assert [command[1] for command in COMMANDS] == ["forecast", "forecast", "hub"]
    for command in COMMANDS:
        done = installed.run(*command)
        assert "Converged" in done.stdout, done.stdout + done.stderr
    (file,) = (folder / "submission").glob("*.csv")
    assert "passes the hub's rules" in installed.run("jaxfts", "hub", "check", hub, file).stdout


def test_the_readmes_python(installed):
    (example,) = re.findall(r"(?ms)^```python\n(.*?)^```", README)
    cached = "import jaxfts; jaxfts.enable_compilation_cache()\n"
    installed.run("python", "-c", cached + example + "fit.summary(); fit.idata", MPLBACKEND="Agg")
