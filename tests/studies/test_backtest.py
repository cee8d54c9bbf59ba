"""The tables of a backtest, against figures worked out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import jaxfts
from jaxfts import Curves, backtest
from jaxfts.studies import FTS, Prediction, targets
from tests.studies.toys import climatology, monthly


def fixed(draws):
    return {"fixed": lambda data, rng: np.array(draws, dtype=float)}


@pytest.mark.smoke
def test_rows_line_up_with_the_data():
    data = jaxfts.datasets.london_measles()
    study = backtest(data, ["rw-fda", climatology], seasons=[1954, 1955], observed=[0, 50])

    lengths = study.forecasts.groupby(["method", "season", "observed"], sort=False).size()
    assert lengths.tolist() == [53, 3, 52, 2] * 2  # 1954 has a week 53
    rows = study.select(method="RW-FDA", season=1955, observed=50).forecasts
    assert rows["point"].tolist() == [51, 52]
    assert rows["horizon"].tolist() == [1, 2]
    assert rows["date"].tolist() == [pd.Timestamp("1955-12-23"), pd.Timestamp("1955-12-30")]
    np.testing.assert_array_equal(rows["truth"], data.values[11, 50:52])
    growth = data.exposure[11, 50:52] / data.exposure[10, 50:52]
    np.testing.assert_allclose(rows["forecast"], data.values[10, 50:52] * growth)
    assert rows["covered"].isna().all()


def test_scores_by_hand():
    data = Curves([[1, 1, 1, 1], [1, 50, 200, np.nan]])
    study = backtest(data, fixed(np.arange(101)[:, None] * [1, 1, 1]), observed=1, level=0.9)
    scores = study.scores().loc["fixed"]
    assert (scores.cells, scores.mae, scores.coverage) == (2, 75, 0.5)
    assert scores.width == pytest.approx(90)
    assert study.scores("horizon")["mae"].tolist()[:2] == [0, 150]
    assert study.forecasts.loc[2, ["error", "covered", "wis", "log_wis"]].isna().all()


def test_intervals_from_a_quantile_function():
    def skewed(data, rng):
        return Prediction(quantiles=lambda levels: stats.expon.ppf(levels)[:, None] * [10])

    row = backtest(Curves([[1, 1, 1, 1], [1, 1, 1, 0]]), skewed, observed=3).forecasts.iloc[0]
    np.testing.assert_allclose([row.lower, row.upper], -10 * np.log([0.975, 0.025]))
    np.testing.assert_allclose([row.shortest_lower, row.shortest_upper], [0, 29.96], atol=0.1)


def test_peaks_are_scored_on_reported_points_and_their_region_may_be_disjoint():
    draws = [[9, 0, 0, 99]] * 60 + [[0, 0, 7, 99]] * 38 + [[0, 8, 0, 99]] * 2
    for last, covered in [([2, 1, 8, np.nan], 1), ([2, 20, 8, np.nan], 0)]:
        peak = backtest(Curves([[1] * 4, last]), fixed(draws), observed=0).peaks.iloc[0]
        assert (peak.size_lower, peak.size_upper, peak.time_mode, peak.time_width) == (7, 9, 1, 2)
        assert peak.size_covered == peak.time_covered == covered


def test_a_total_adds_sample_paths_over_the_places_that_reported():
    values = np.ones((2, 2, 4))
    values[:, 1, 1:] = [[40, 30, np.nan], [60, np.nan, np.nan]]
    first = np.arange(101.0)[:, None] * np.ones(3)
    method = fixed(np.stack([first, 100 - first], axis=1))
    study = backtest(Curves(values, places=["total", "b"]), method, observed=1)

    total = study.select(scope="total").forecasts
    np.testing.assert_array_equal(total["truth"], [100, 30, np.nan])
    np.testing.assert_allclose(total["width"], [0, 95, 0])
    assert study.scores()["cells"].to_dict() == {("fixed", "place"): 3, ("fixed", "total"): 2}


@pytest.mark.parametrize(("history", "first"), [(None, 2010), (2, 2013), (50, 2010)])
def test_a_method_sees_its_history_and_nothing_after_the_origin(history, first):
    seen, data = [], monthly()

    def spy(data, rng):
        seen.append(data)
        return climatology(data, rng)

    backtest(data, spy, seasons=2015, observed=4, history=history)
    assert seen[0].seasons.tolist() == list(range(first, 2016))
    assert np.isnan(seen[0].values[-1]).tolist() == [False] * 4 + [True] * 8


def test_a_gap_before_the_origin_does_not_shift_the_forecast():
    def month(data, rng):
        return Prediction(targets(data) + 1)

    data = Curves([[1] * 6, [1, np.nan, np.nan, 4, 5, 6]])
    assert backtest(data, month, observed=3).forecasts["error"].tolist() == [0, 0, 0]


def test_results_depend_on_the_seed_and_not_on_the_other_methods():
    def widths(methods, seed):
        study = backtest(monthly(), methods, seed=seed)
        return study.select(method="climatology").forecasts["width"].tolist()

    alone = widths(climatology, seed=1)
    assert alone == widths({"first": climatology, "climatology": climatology}, seed=1)
    assert alone != widths(climatology, seed=2)


def test_skill_pairs_cells_and_resamples_whole_seasons():
    def off_by(errors):
        return lambda data, rng: Prediction(np.full(3, 10.0 + errors[data.seasons[-1]]))

    methods = {"a": off_by({2: 1, 3: 3, 4: 500}), "b": off_by({2: 2, 3: 2})}
    with pytest.warns(RuntimeWarning, match="1 of 6 forecasts failed"):
        study = backtest(Curves(np.full((4, 4), 10)), methods, observed=1)
    assert study.skill("a", "b", score="mae").loc["all"].tolist() == [1, 0.5, 1.5]
    assert len(study.skill("a", "b", "horizon", score="mae")) == 3
    with pytest.raises(ValueError, match="point forecast"):
        study.skill("a", "b")


def test_names_stay_text_in_files_tables_and_plots(tmp_path):
    names = ["../../=$\\bad$", "=1+1", "_hidden"]
    methods = dict.fromkeys(names, climatology) | {"point": "Mean-FDA"}
    study = backtest(monthly(["=A1", "b"]), methods, out=tmp_path / "study")
    study.to_csv(tmp_path / "study")
    assert [path.name for path in tmp_path.iterdir()] == ["study"]
    table = pd.read_csv(tmp_path / "study" / "forecasts.csv")
    assert "'=1+1" in set(table["method"])
    assert "'=A1" in set(table["place"])

    figure = study.plot()
    figure.canvas.draw()
    assert len(figure.legends[0].get_texts()) == 4
    drawn = [bar.get_width() for bar in figure.axes[2].patches]
    assert drawn == study.select(scope="place").scores()["shortest_width"].dropna().tolist()
    plt.close(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": "ARIMA"}, "Choose from NB-FTS"),
        ({"methods": []}, "methods is empty"),
        ({"methods": ["NB-FTS", jaxfts.Model()]}, "Two methods are called 'NB-FTS'"),
        ({"methods": [3]}, "not int"),
        ({"methods": lambda data: data}, r"\(data, rng\)"),
        ({"seasons": [2009]}, "no season 2009"),
        ({"seasons": [2012, 2012]}, "2012 twice"),
        ({"seasons": []}, "`seasons=` is empty"),
        ({"seasons": 2012, "observed": 12}, "leaves nothing"),
        ({"observed": 40}, "lower `observed=`"),
        ({"observed": -1}, "observed must be"),
        ({"history": 0}, "history must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"level": 95}, "level must"),
        ({"client": "a scheduler"}, "Client"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        backtest(monthly(), **{"methods": climatology} | arguments, out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("change", [{"chains": 0}, {"kernel": "quick"}, {"model": "poisson"}])
def test_bad_sampler_settings_are_refused_at_once(change):
    with pytest.raises((ValueError, TypeError), match=next(iter(change))):
        replace(FTS(), **change)
