import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxfts import hubs
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.releases import read_releases
from jaxfts.hubs.replay.comparison import Comparison
from jaxfts.hubs.submission.known import Selection, known_at
from jaxfts.studies import load_study
from tests.hubs import made_up
from tests.hubs.made_up import (
    ARCHIVE,
    COUNT,
    LEVELS,
    PEOPLE,
    PLACES,
    ROUND,
    ROUNDS,
    later,
    long,
    release,
    wandering,
    write,
)

STORED = Path(__file__).parent / "stored_v1"
CALLS = []


def logged(data, rng):
    CALLS.append(data)
    return wandering(data, rng)


def constant(data, rng):
    return np.full((2, len(data.places), 40), 7.0)[..., : len(made_up.targets(data))]


@pytest.fixture(scope="module")
def result(rivals):
    return hubs.backtest(rivals, wandering, against=["hub-wide", "hub-narrow"])


def test_every_model_is_scored_on_the_same_cells(result):
    cells = result.forecasts.groupby("model")[["round", "location", "horizon"]]
    ours, *theirs = (each.to_numpy().tolist() for _, each in cells)
    assert theirs == [ours, ours]
    assert len(ours) == 4 * 4 * 3 - 3 - 1
    assert result.runs["release"].tolist() == [later(round, -7) for round in ROUNDS[1:]]
    assert result.scores(scope="total")["cells"].tolist() == [4 * 3] * 3


def test_scores_agree_with_another_library(result):
    scoringrules = pytest.importorskip("scoringrules")
    truth = long(release(made_up.DATES[-1])).set_index(["location", "date"])["value"]
    cells = result.forecasts.query("model == 'hub-wide' and location != 'US' and horizon == 1")
    cells = cells[cells["round"] > "2024-08"]
    true = np.array([truth[c.location, later(c.round, 7)] for c in cells.itertuples()], float)
    last = np.array([release(later(c.round, -7))[c.location].iloc[-1] for c in cells.itertuples()])
    wide, narrow = (last[:, None] * spread ** (np.array(LEVELS) - 0.5) for spread in (3, 1.2))
    row = result.scores(["season", "horizon"]).loc["hub-narrow", "2024/2025", 1]
    for name, scale in {"wis": np.asarray, "log_wis": np.log1p}.items():
        own, other = (
            scoringrules.crps_quantile(scale(true), scale(each), np.array(LEVELS), backend="numpy")
            for each in (narrow, wide)
        )
        assert row[name] == pytest.approx(own.mean())
        assert row[f"relative_{name}"] == pytest.approx(own.mean() / other.mean())
    scores = result.scores(["season", "horizon"]).xs(("2024/2025", 1), level=(1, 2))
    for name, low in {"coverage_95": 0, "coverage_50": 2}.items():
        inside = [(each[:, low] <= true) & (true <= each[:, -1 - low]) for each in (narrow, wide)]
        shares = np.mean(inside, axis=1)
        assert scores[name][["hub-narrow", "hub-wide"]].to_numpy() == pytest.approx(shares)
        assert shares[0] < shares[1]


def test_intervals_resample_whole_rounds():
    """A round's 50 places err as one, so the interval is that of 64 numbers and not of 3,200.

    Resampling cells would give a seventh of the width. Over seeds the ratio below has a standard
    deviation of 0.12, so the limits give a false alarm about once in 10,000.
    """
    errors = np.random.default_rng(0).uniform(0.5, 1.5, 64)
    cells = pd.DataFrame({"round": np.repeat(range(64), 50), "scope": "place"})
    cells = cells.assign(covered_50=1.0, covered_95=1.0, log_wis=1.0)
    both = [cells.assign(model="a", wis=np.repeat(errors, 50)), cells.assign(model="b", wis=1.0)]
    row = Comparison(pd.concat(both), pd.DataFrame(), "b").scores().loc["a"]
    width = row["relative_wis_upper"] - row["relative_wis_lower"]
    assert row["relative_wis_lower"] < errors.mean() < row["relative_wis_upper"]
    assert 0.5 < width / (2 * 1.96 * errors.std() / 8) < 1.5


def poisoned(table, column):
    """Other counts, whose low is in January and whose nation is no sum, and a place more."""
    winter = table[column].str[5:7].isin(["12", "01", "02"])
    name = "value" if "value" in table else "observation"
    table = table.assign(**{name: np.where(winter, 1, 9000)})
    return pd.concat([table, table[table["location"] == "01"].assign(location="04")])


@pytest.mark.parametrize("layout", ["archive", "as_of"])
def test_no_later_release_leaks_in(tmp_path, layout):
    """Whatever comes out after a round's deadline, all that its model gets stays the same."""
    tasks = [made_up.task(COUNT, made_up.QUANTILES, location=made_up.optional(*PEOPLE, "04"))]
    tasks.append(made_up.task(made_up.PEAK, made_up.QUANTILES, ahead=False))

    def replayed(name, since):
        hub = made_up.write_config(tmp_path / name, tasks)
        table = made_up.versioned(COUNT)
        late = table["as_of"] >= since
        table = pd.concat([table[~late], poisoned(table[late], "target_end_date")])
        if layout == "as_of":
            write(hub / "target-data/time-series.csv", table)
        for day, rows in table.groupby("as_of") if layout == "archive" else ():
            path = made_up.PRESENT if day > "2025-03" else ARCHIVE.format(later(day, -4))
            write(hub / path, rows.drop(columns="as_of"))
        CALLS.clear()
        forecasts = hubs.backtest(hub, logged, rounds=ROUND, season_start=None).forecasts
        opened = Hub(hub)
        round = opened.round(ROUND)
        (series,) = opened.series(round)
        known = known_at(opened, round, series, read_releases(opened, series), Selection())
        return CALLS[0].to_dataset(), forecasts[["location", "median", "upper"]], known.previous

    (data, forecasts, earlier), after = replayed("clean", "2099"), replayed("after", "2025-01-02")
    assert data.identical(after[0])
    assert forecasts.equals(after[1])
    np.testing.assert_equal(earlier, after[2])
    assert np.nansum(data["values"]) == release("2024-12-28")[PLACES].to_numpy().sum()
    assert np.nansum(earlier) == release("2024-12-21")[PLACES].to_numpy().sum()
    np.testing.assert_equal(data["releases"].values[-1], earlier)
    # The test can fail: the round's own release, of the deadline's day, does get in.
    with pytest.raises((AssertionError, ValueError)):
        assert data.identical(replayed("own", "2025-01-01")[0])


def test_a_backtest_resumes_and_takes_new_rounds_models_and_truths(rivals, result, tmp_path):
    hub, out = shutil.copytree(rivals, tmp_path / "hub"), tmp_path / "out"
    options = {"against": ["hub-wide", "hub-narrow"], "out": out}

    def run(**more):
        CALLS.clear()
        return hubs.backtest(hub, {"wandering": logged}, **options | more), len(CALLS)

    assert run(rounds=[ROUND, ":2024-06-01"])[1] == 2
    resumed, calls = run()
    assert calls == 2
    pd.testing.assert_frame_equal(resumed.forecasts, result.forecasts)

    write(hub / made_up.PRESENT, long(2 * release(made_up.DATES[-1])))
    rescored, calls = run()
    assert calls == 0
    assert rescored.forecasts["truth"].equals(2 * result.forecasts["truth"])
    assert run(exclude="01:2024-12-28")[1] == 2

    both = hubs.backtest(hub, constant, exclude="01:2024-12-28", **options)
    assert set(both.scores().index) == {"constant", "wandering", "hub-wide", "hub-narrow"}
    with pytest.raises(ValueError, match="seed was 0, not 1"):
        run(seed=1)


def test_a_round_is_run_again_if_an_earlier_release_changes(tmp_path):
    tasks = [made_up.task(COUNT, made_up.QUANTILES, location=made_up.optional(*PEOPLE))]
    hub, table = made_up.write_config(tmp_path / "hub", tasks), made_up.versioned(COUNT)

    def calls():
        write(hub / "target-data/time-series.csv", table)
        CALLS.clear()
        hubs.backtest(hub, logged, rounds=ROUND, out=tmp_path / "out")
        return len(CALLS)

    assert [calls(), calls()] == [1, 0]
    before = sorted(set(table["as_of"][table["as_of"] < "2025-01-02"]))[-2]
    newest = table["target_end_date"] == table["target_end_date"][table["as_of"] == before].max()
    table.loc[newest & (table["as_of"] == before), "observation"] += 1
    assert [calls(), calls()] == [1, 0]


def test_a_note_is_given_once_and_only_if_it_holds_of_the_last_round(rivals, caplog):
    profile = {"targets": {COUNT: {"incomplete": ["2024-05-01..2024-11-02"]}}}
    hubs.backtest(rivals, wandering, exclude=["2024-12-28", "2030"], profile=profile)
    assert caplog.text.count("calls them incomplete") == 1
    assert caplog.text.count("left none out") == caplog.text.count("'2030'") == 1


def test_a_failed_round_is_left_out_for_every_model_and_tried_again(rivals, tmp_path):
    def fragile(data, rng):
        if (tmp_path / "broken").exists() and data.seasons[-1] == "2023/2024":
            raise RuntimeError("no luck")
        return wandering(data, rng)

    (tmp_path / "broken").touch()
    with pytest.warns(RuntimeWarning, match="1 of 4 forecasts failed.*no luck"):
        first = hubs.backtest(rivals, fragile, against="hub-wide", out=tmp_path)
    assert set(first.forecasts["round"]) == set(ROUNDS[2:])
    (tmp_path / "broken").unlink()
    again = hubs.backtest(rivals, fragile, against="hub-wide", out=tmp_path)
    assert set(again.forecasts["round"]) == set(ROUNDS[1:])


def test_a_cluster_gives_the_same_result(rivals, result, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"processes": False, "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = hubs.backtest(rivals, wandering, against=["hub-wide", "hub-narrow"], client=client)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4
    pd.testing.assert_frame_equal(found.forecasts, result.forecasts)


def test_a_folder_of_format_1_opens_and_a_later_format_is_refused(hub, tmp_path, caplog):
    out = shutil.copytree(STORED, tmp_path / "out")
    made_with = {"targets": {COUNT: {"incomplete": ["2024-05-01..2024-11-02"]}}}
    found = hubs.backtest(hub, wandering, rounds=ROUND, out=out, profile=made_with).forecasts
    assert found.query("model == 'constant'")["median"].tolist() == [7, 7, 7, 21] * 3
    assert "constant" not in caplog.text
    other_data = hubs.backtest(hub, wandering, rounds=ROUND, out=out).forecasts
    assert set(other_data["model"]) == {"wandering"}
    assert "constant is left out" in caplog.text
    with pytest.raises(ValueError, match=r"past rounds: open it with jaxfts\.hubs\.backtest"):
        load_study(out)
    manifest = json.loads((out / "study.json").read_text())
    for version, message in {2: "upgrade jaxfts", None: "another kind of study"}.items():
        manifest["settings"]["hub_backtest"] = version
        write(out / "study.json", manifest)
        with pytest.raises(ValueError, match=message):
            hubs.backtest(hub, wandering, out=out)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "../hub-wide"}, "It has hub-narrow, hub-wide"),
        ({"against": "hub-wide", "rounds": ROUNDS[0]}, "hub-wide has no file"),
        ({"rounds": ROUND, "profile": {"data_cutoff": -100}}, "keeps no release"),
        ({"rounds": "2030-01-01:"}, "No round has both"),
        ({"rounds": "soon:"}, "no round soon"),
        ({"target": made_up.PEAK}, "one of the hub's counts"),
        ({"client": "tcp://somewhere"}, "must be a dask"),
        ({"checkpoint": "run.nc"}, "belongs to one fit"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(rivals, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hubs.backtest(rivals, lambda data, rng: pytest.fail("fitted"), **options)
