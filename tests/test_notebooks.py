"""Every notebook runs from top to bottom, at small size, and is stored without outputs."""

import json
from functools import partial
from pathlib import Path

import jax
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_valid_and_holds_no_outputs(path):
    nbformat = pytest.importorskip("nbformat")
    nbformat.validate(nbformat.read(path, as_version=4))
    assert not any(cell["outputs"] for cell in code_cells(path))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:The (last count|reports) of")
def test_it_runs(path, request, monkeypatch, tmp_path):
    """Here a warning is an error. CI runs the notebooks as it builds the site."""
    from matplotlib import pyplot as plt

    sources = ["".join(cell["source"]) for cell in code_cells(path)]
    if any("texas_measles" in source or "tycho" in source for source in sources):
        request.getfixturevalue("tycho_dir")
    if any("FluSight" in source for source in sources):
        monkeypatch.setenv("HUB", str(request.getfixturevalue("flusight").resolve()))
    monkeypatch.setenv("JAXFTS_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", jax.config.jax_enable_x64))

    namespace = {"__name__": "__main__"}
    for number, source in enumerate(sources, start=1):
        exec(compile(source, f"{path.name}, code cell {number}", "exec"), namespace)
        for figure in map(plt.figure, plt.get_fignums()):
            figure.canvas.draw()
        plt.close("all")
