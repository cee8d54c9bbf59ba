"""The commands behind the docs' tables, at their quick size."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from benchmarks import paper_tables, places, simulation_readings
from jaxfts import ConvergenceWarning, Curves


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_simulation_tables_gather_methods_run_one_after_another(tmp_path):
    for method in ("Pois-TS", "Mean-FDA"):
        paper_tables.main(["simulation", "--quick", "--out", str(tmp_path), "--methods", method])
    table = pd.read_csv(tmp_path / "simulation-quick" / "intervals.csv", index_col=[0, 1])
    assert table["cells"].tolist() == [40] * 4
    assert table.loc[("r = 10", "Pois-TS"), "paper_coverage"] == 0.56


def test_the_texas_tables_have_the_papers_blocks(tmp_path, tycho_dir):
    paper_tables.main(["texas", "--quick", "--out", str(tmp_path), "--methods", "NB-TS"])
    table = pd.read_csv(tmp_path / "texas-quick" / "intervals.csv")
    assert table["paper_width"].dropna().tolist() == [600, 37, 729, 36]


def test_the_readings_forecaster_has_the_width_of_poisson_counts_when_nothing_else_varies():
    rng, basis = np.random.default_rng(0), np.eye(4)[np.zeros(50, int)] / np.sqrt(50)
    mean = np.array([np.log(400) * np.sqrt(50), 0, 0, 0])
    widths, _, times = simulation_readings.replicate(rng, mean, basis, innovation=1e-9, r=1e9)
    # The median of 20 widths has a standard error of 0.5, so false alarms are under 1 in 10⁴.
    assert np.median(widths) == pytest.approx(2 * 1.96 * 20, abs=3)
    assert times == 19


def test_states_are_chosen_by_completeness_alone():
    values = np.ones((3, 2, 4)) * np.array([1, 1000, 5])[:, None, None]
    values[1, 0, 0] = np.nan
    assert places.most_complete(Curves(values, places=["a", "b", "c"]), 2).places == ("a", "c")


def test_the_simulated_places_keep_cycles_of_their_own():
    size = np.log(places.own_cycles(60).values.sum(axis=2))
    for row, (period, phase) in zip(size, places.CYCLES, strict=True):
        if period > 1:
            means = row.reshape(-1, period).mean(axis=0)
            assert (means[phase] - np.delete(means, phase) > 1).all()


def test_another_file_of_the_cities_is_refused(tmp_path):
    (tmp_path / "demog.csv").write_text("year,unit,pop,births\n")
    with pytest.raises(ValueError, match="differs from that of pypomp"):
        places.english_cities(tmp_path)


@pytest.mark.slow
def test_the_places_table_compares_joint_with_separate_fits(tmp_path, tycho_dir):
    with pytest.warns(ConvergenceWarning):  # since the run is quick
        places.main(["--quick", "--tuning", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "places-tuning-quick" / "targets.csv")
    table = table.set_index(["scope", "method"])
    assert not table["failed"].any()
    ratio = table.loc[("place", "joint"), "log_wis"] / table.loc[("place", "separate"), "log_wis"]
    assert table.loc[("place", "joint"), "ratio"] == pytest.approx(ratio)
