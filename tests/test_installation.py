"""The package works from a wheel and from a git URL, outside its checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
@pytest.mark.thorough
def test_an_installed_copy_forecasts_london(source, tmp_path):
    pip, target = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "site"
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", target, requirement], check=True)
    assert (target / "jaxfts" / "py.typed").exists()

    where = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    found = subprocess.check_output([sys.executable, "-c", "import jaxfts; print(jaxfts)"], **where)
    assert str(target) in found.decode()
    short = ["--warmup", "50", "--draws", "50"]
    subprocess.run(
        [target / "bin" / "jaxfts", "forecast", "--out", "out", *short], check=True, **where
    )
    assert list(pd.read_csv(tmp_path / "out" / "forecast.csv")["point"]) == list(range(14, 54))
