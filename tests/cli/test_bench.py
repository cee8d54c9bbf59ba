"""`jaxfts bench`, on the shape that other tests compile anyway."""

import jax
import pandas as pd
import pytest

from jaxfts.cli import main
from jaxfts.sampling.run import Settings


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)


def test_it_writes_a_table_and_a_plot_with_the_machine(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxfts.studies.speed._PILOT", Settings(chains=2, warmup=100, draws=100))
    assert (
        main(
            ["bench", "--seconds", "1", "--chains", "3", "--chains", "1", "--precision", "float64"]
        )
        == 0
    )
    table = pd.read_csv("bench/bench.csv")
    assert table["chains"].tolist() == [1, 3]
    assert set(table["jax"]) == {jax.__version__}
    assert (table["effective_draws_per_second"] / table["sweeps_per_second"]).between(0.02, 2).all()
    assert (tmp_path / "bench" / "bench.png").read_bytes().startswith(b"\x89PNG")
    assert "sweeps/s" in capsys.readouterr().out


def test_a_bad_precision_is_refused_at_once(tmp_path, capsys):
    assert main(["bench", "--precision", "half"]) == 1
    assert "float64 or float32" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
