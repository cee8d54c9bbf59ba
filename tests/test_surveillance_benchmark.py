"""The evaluation's scores against cases worked by hand, and its planted faults."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.surveillance.forecasts import QUANTILES
from benchmarks.surveillance.planted import LOST_FROM, plant
from benchmarks.surveillance.scoring import peak_week_scores, ratios
from jaxfts.hubs.config.releases import Releases


def test_ratios_use_the_cells_that_all_models_forecast_and_that_have_a_truth():
    # The WIS of a point forecast is its absolute error.
    rows = [
        ("ours", "b", 7, 7),
        ("ours", "a", 3, 7),
        ("ours", "ours alone", 3, 1000),
        ("ours", "no truth", np.nan, 1000),
        ("theirs", "a", 3, 0),
        ("theirs", "b", 7, 15),
        ("theirs", "no truth", np.nan, 0),
    ]
    table = pd.DataFrame(rows, columns=["model", "location", "truth", "point"])
    table = table.assign(origin="1", horizon=1, **dict.fromkeys(QUANTILES, table["point"]))
    ours = ratios(table, "theirs", {"all": ""}).set_index("model").loc["ours"]
    assert ours["count"] == 2
    assert ours["WIS"] == "0.364"  # (4 + 0) / (3 + 8)
    assert ours["log WIS"] == "0.333"  # (log 2 + 0) / (log 4 + log 2)
    assert ours["95% cover"] == "0.500"


def test_scores_of_the_peak_week():
    chances = {"ours": [0.2, 0.5, 0.3], "wrong": [1, 0, 0]}
    table = pd.concat(
        pd.DataFrame({"model": model, "date": [1, 2, 3], "probability": each, "truth": [0, 1, 0]})
        for model, each in chances.items()
    )
    scores = peak_week_scores(table.assign(origin="1", location="a").reset_index(drop=True))
    assert list(scores["rps"]) == pytest.approx([0.2**2 + 0.3**2, 1])
    assert list(scores["log_score"]) == pytest.approx([np.log(0.5), -10])


def test_lost_reports_are_in_every_release_and_the_spike_in_the_last_alone():
    dates = LOST_FROM + 7 * np.arange(-2, 30)
    counts = np.full((3, 21, len(dates)), 10_000.0)
    counts[:, 0], counts[:, -1] = 0, 190_000
    places = np.array([*map(str, range(20)), "US"], object)
    planted = plant(Releases(dates[-1] + np.arange(3), places, dates, counts), dates[-1] + 1, "3")
    expected = counts[:2, :-1].copy()
    expected[1, 3, -1] = 70_000
    lost = np.arange(2, 28)
    states = planted.counts[:, :-1]
    assert np.array_equal(np.delete(states, lost, -1), np.delete(expected, lost, -1))
    assert np.array_equal(states[0][:, lost], states[1][:, lost])
    assert set(np.round(states[0, 1:][:, lost] / 10_000, 1).ravel()) == {0, 0.2}
    assert np.array_equal(planted.counts[:, -1], states.sum(axis=1))
