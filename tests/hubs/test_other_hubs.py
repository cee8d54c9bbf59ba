"""Hubs that are not shaped like FluSight."""

import numpy as np
import pandas as pd
import pytest

import jaxfts
from jaxfts import hubs
from tests.hubs import made_up
from tests.hubs.made_up import (
    COUNT,
    LAST,
    LEVELS,
    PEAK,
    PEAK_DATES,
    PEAK_WEEK,
    PEOPLE,
    PLACES,
    QUANTILES,
    ROUND,
    flusight_like,
    later,
    long,
    optional,
    output,
    quantiles,
    read,
    release,
    required,
    submit,
    task,
    values,
    write,
    write_config,
)
from tests.results.synthetic import fake_fit

pytestmark = pytest.mark.usefixtures("_no_plots")


@pytest.mark.parametrize("layout", ["csv", "parquet", "folders", "changes only"])
def test_a_hub_with_no_profile_is_read_from_its_metadata_and_time_series(tmp_path, made, layout):
    names = {COUNT: "inc rsv", PEAK: "peak inc rsv", PEAK_WEEK: "peak week rsv"}
    tasks = [
        task(names[COUNT], QUANTILES | {"sample": made_up.samples()}),
        task(names[PEAK], QUANTILES, ahead=False),
        task(names[PEAK_WEEK], {"pmf": output(required(*PEAK_DATES))}, ahead=False),
        task("rsv share of visits", QUANTILES, units="proportion"),
    ]
    table, home = made_up.versioned("inc rsv"), tmp_path / "target-data"
    table = pd.concat([table, table.assign(target="rsv share of visits", observation=0.5)])
    if layout == "folders":
        for day, rows in table.groupby("as_of"):
            write(home / f"time-series/as_of={day}/part.parquet", rows.drop(columns="as_of"))
    elif layout == "parquet":
        write(home / "time-series.parquet", table.astype({"as_of": "M8[s]"}))
    else:
        changes = table.drop_duplicates(table.columns.drop("as_of"))
        write(home / "time-series.csv", table if layout == "csv" else changes)
    expected = read(made[0]).query(f"target != {made_up.CHANGE!r}").replace({"target": names})
    found = read(submit(write_config(tmp_path, tasks))[0])
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True))


def test_means_medians_cdfs_bins_and_rates(tmp_path):
    outputs = {
        "mean": output(required("NA")),
        "median": output(optional("NA"), "integer"),
        "cdf": output(required(100, 60, 80.5)),
        "pmf": output(required("[0,70)", "[70,90]", "(90,Inf)")),
    }
    tasks = [task(COUNT, outputs), task("rate", QUANTILES, units="per 1,000")]
    profile = write(tmp_path / "own.toml", '[targets.rate]\nkind = "rate"\nper = 1000\n')
    submission, spy = submit(flusight_like(tmp_path, tasks), profile=profile)
    draws, table = spy.paths("01")[ROUND], read(submission).query("location + horizon == '010'")
    assert {70, 90} <= set(draws)
    expected = {
        "mean": {"NA": draws.mean()},
        "median": {"NA": quantiles(draws)["0.5"]},
        "cdf": {str(edge): (draws <= edge).mean() for edge in (60, 80.5, 100)},
        "pmf": {
            "[0,70)": (draws < 70).mean(),
            "[70,90]": draws.between(70, 90).mean(),
            "(90,Inf)": (draws > 90).mean(),
        },
        "quantile": quantiles(draws / 1000),
    }
    for kind, wanted in expected.items():
        assert values(table, output_type=kind) == pytest.approx(wanted)


def test_a_named_round_of_version_5_in_parquet_with_ages_and_two_counts(tmp_path):
    def own(name):
        ids = {"reference_date": None, "origin_date": required(later(ROUND, -5))}
        ids |= {"horizon": required(0, 1, 2), "age": optional("young", "old")}
        ids |= {"location": optional("01", "02")}
        outputs = {
            "mean": output({"required": None}) | {"is_required": False},
            "quantile": output({"required": LEVELS}) | {"is_required": True},
            "sample": made_up.samples(5, ["age"]) | {"is_required": True},
        }
        return task(name, outputs, **ids)

    round = {"round_id_from_variable": False, "round_id": "round_7", "file_format": ["parquet"]}
    round |= {"submissions_due": {"start": "2024-12-29", "end": "2025-01-01"}}
    write_config(tmp_path, [own("cases"), own("deaths")], "v5.0.0", **round)
    tables = [
        made_up.versioned(name).assign(age=age)
        for name in ("cases", "deaths")
        for age in ("young", "old")
    ]
    write(tmp_path / "target-data/time-series.csv", pd.concat(tables))
    with pytest.raises(ValueError, match="set horizon_offset"):
        submit(tmp_path, "round_7")
    submission, spy = submit(tmp_path, "round_7", profile={"horizon_offset": -2})

    assert submission.file.name == "round_7-a-b.parquet"
    assert spy.data.places == ("01 / old", "01 / young", "02 / old", "02 / young")
    table = pd.read_parquet(submission.file)
    assert len(table) == 2 * 4 * 3 * (1 + 7 + 5)
    assert (table["horizon"].dtype, table["output_type_id"].dtype) == (np.int32, float)
    assert table[table["output_type"] == "sample"]["output_type_id"].nunique() == 10
    # Horizon 0 is required and already reported.
    reported = table.query("horizon == 0 and location == '02'")
    assert set(reported["target_end_date"].astype(str)) == {LAST}
    assert set(reported["value"]) == {release(LAST).loc[LAST, "02"]}


def test_a_hub_with_target_dates_and_no_horizon(tmp_path):
    dates = optional(LAST, ROUND, "2025-01-18")
    hub = flusight_like(tmp_path, [task(COUNT, QUANTILES, horizon=None, target_end_date=dates)])
    submission, spy = submit(hub)
    table = read(submission)
    assert set(table["target_end_date"]) == {ROUND, "2025-01-18"}
    found = values(table, location="03", target_end_date="2025-01-18")
    assert found == quantiles(spy.paths("03")["2025-01-18"])


@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
@pytest.mark.parametrize("joint", [True, False])
def test_a_models_paths_run_on_into_the_next_season(tmp_path, monkeypatch, joint):
    """With made-up parameters, each count is Poisson with a mean that the fit's own forecast gives.

    The 16 means are within 5 standard errors but for a chance of 1e-5.
    """
    months = pd.date_range("2021-01-31", "2024-11-30", freq="ME").strftime("%Y-%m-%d")
    counts = pd.DataFrame({"01": 50, "02": 10, "03": 300, "US": 360}, months)
    ends = ["2024-12-31", "2025-01-31", "2025-02-28", "2025-03-31"]
    ids = {"reference_date": optional("2024-11-30"), "target_end_date": optional(*ends)}
    monthly = task("cases", {"mean": output(required("NA"))}, horizon=required(1, 2, 3, 4), **ids)
    monthly["target_metadata"][0]["time_unit"] = "month"
    write(write_config(tmp_path, [monthly]) / "target-data/time-series.csv", long(counts))
    fits = []

    def fit(data, model, *, seed, draws, seasons):
        assert seasons == 2
        still = {"sigma_eps": 1e-9, "sigma_eta": 1e-9, "beta": [0.0, 1.0], "mu": [0.0, 1.0]}
        fits.append(fake_fit(data, "poisson", chains=3, draws=draws, **still))
        return fits[-1]

    monkeypatch.setattr("jaxfts.fitting.fit", fit)
    options = {"model": jaxfts.Model(), "joint": joint, "season_start": "January", "draws": 7}
    table = read(submit(tmp_path, None, profile={"data_cutoff": 0}, **options)[0])
    means = np.vstack([each.forecast(2).mean.values[..., :4] for each in fits])
    found = table.pivot(index="location", columns="target_end_date", values="value")
    assert (list(found), len(fits)) == (ends, 1 if joint else 3)
    expected = np.vstack([means, means.sum(axis=0)])
    assert (np.abs(found.to_numpy() - expected) < 5 * np.sqrt(expected / 4000)).all()
    assert np.ptp(means[2]) > 20 * np.sqrt(300 / 4000)


def test_task_ids_and_columns_of_any_name(tmp_path, caplog):
    """Rounds are on Wednesdays, and only the listed end dates say that step 1 is three days on."""
    ids = dict.fromkeys(("reference_date", "horizon", "location", "target_end_date", "target"))
    ids |= {"issue": optional("2024-12-25", "2025-01-01"), "weeks_ahead": required(1, 2)}
    ids |= {"week_ending": optional(LAST, ROUND, "2025-01-11"), "region": optional(*PEOPLE, "99")}
    only = task("admissions", QUANTILES, units="Number of new cases", **ids)
    only["target_metadata"][0]["target_keys"] = None
    due = {"relative_to": "issue", "start": -2, "end": 0}
    write_config(tmp_path, [only], round_id="issue", submissions_due=due)
    table = long(release(LAST)).set_axis(["truth_date", "geo", "n"], axis=1)
    write(tmp_path / "target-data/time-series.csv", table)
    with pytest.raises(ValueError, match=r'columns = \{ NAME = "region" }'):
        submit(tmp_path, None)
    profile = {"columns": {"geo": "region", "n": "observation", "location": "region"}}
    submission, spy = submit(tmp_path, None, profile=profile)

    table = read(submission)
    assert submission.file.name == "2025-01-01-a-b.csv"
    assert spy.data.exposure[:, -1, 0].tolist() == [PEOPLE[place] for place in PLACES]
    found = values(table, region="US", weeks_ahead="2", week_ending="2025-01-11")
    assert found == quantiles(spy.paths("US")["2025-01-11"])
    assert "no counts for 99" in caplog.text
    table.loc[0, "week_ending"] = LAST
    problems = hubs.check(tmp_path, write(submission.file, table))
    assert problems.to_numpy().tolist() == [["end date", 2, f"Horizon 1 is {ROUND}, not {LAST}."]]


def test_daily_counts_of_one_place_in_a_round_with_a_name(tmp_path):
    ids = dict.fromkeys(("reference_date", "location", "target_end_date"))
    daily = task("inc deaths", QUANTILES, horizon=required(1, 3), made=required(LAST), **ids)
    daily["target_metadata"][0]["time_unit"] = "day"
    round = {"round_id_from_variable": False, "round_id": "first", "file_format": ["arrow"]}
    write_config(tmp_path, [daily], submissions_due={"end": "2024-12-30"}, **round)
    table = pd.DataFrame({"date": pd.date_range("2021-01-01", LAST, tz="UTC"), "observation": 30})
    write(tmp_path / "target-data/time-series.csv", table)
    submission, spy = submit(tmp_path, None, season_start="July")
    assert submission.file.name == "first-a-b.arrow"
    found = values(pd.read_feather(submission.file).astype({"output_type_id": str}), horizon=3)
    assert found == quantiles(spy.draws[:, spy.dates.index("2024-12-31")])


def test_a_target_follows_only_from_the_count_that_its_name_speaks_of(tmp_path, caplog):
    tasks = [
        task("wk inc rsv hosp", QUANTILES),
        task("wk rsv hosp rate", QUANTILES, units="rate per 10,000 population"),
        task("wk ili rate", QUANTILES, units="cases per 100k"),
        task("peak inc covid hosp", QUANTILES, ahead=False),
        task("cum rsv hosp", QUANTILES),
    ]
    write(tmp_path / "target-data/time-series.csv", made_up.versioned("wk inc rsv hosp"))
    submission, spy = submit(write_config(tmp_path, tasks))
    table = read(submission)
    assert set(table["target"]) == {"wk inc rsv hosp", "wk rsv hosp rate"}
    assert caplog.text.count("is left out: no `profile=`") == 3
    found = values(table, target="wk rsv hosp rate", location="02", horizon="0")
    assert found == pytest.approx(quantiles(spy.paths("02")[ROUND] / 20))
