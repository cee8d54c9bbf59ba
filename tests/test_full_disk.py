"""A write that fails is a plain error that names the file, and what was there stays.

A limit on a file's size stands in for a full disk. It is set in another process, which a crash
could only take down alone.
"""

import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("resource")
STORED = Path(__file__).parent / "results" / "stored" / "fit-v2.nc"
SCRIPT = """
import resource, sys, pandas as pd, jaxfts
from jaxfts import files
fit = jaxfts.load(sys.argv[1])
figure = fit.plot("data")

def in_a_folder(name):
    with files.atomic_folder(".") as staging:
        fit.save(staging / name)

writers = {
    "fit.nc": fit.save,
    "staged.nc": in_a_folder,
    "table.csv": lambda name: files.write_csv(pd.DataFrame({"a": range(9999)}), name),
    "figure.png": lambda name: files.write_figure(figure, name),
}
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
for name, write in writers.items():
    try:
        write(name)
    except OSError as error:
        print(f"{error.filename}: {error.strerror}")
"""


@pytest.mark.smoke
def test_every_kind_of_file(tmp_path):
    names = "fit.nc", "staged.nc", "table.csv", "figure.png"
    for name in names:
        (tmp_path / name).write_text("old")
    command = [sys.executable, "-c", SCRIPT, STORED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    cure = "File too large; make room, or write elsewhere"
    assert done.stdout.splitlines() == [f"{name}: {cure}" for name in names]
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == dict.fromkeys(names, "old")
