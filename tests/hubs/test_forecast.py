"""A submission's rows, each worked out again from the method's draws by the hub's definition."""

import numpy as np
import pandas as pd
import pytest

import jaxfts
from jaxfts import hubs
from tests.hubs import made_up
from tests.hubs.made_up import (
    CATEGORIES,
    CHANGE,
    COUNT,
    LEVELS,
    PEAK,
    PEAK_DATES,
    PEAK_WEEK,
    PEOPLE,
    PLACES,
    QUANTILES,
    ROUND,
    Spy,
    flusight_like,
    later,
    long,
    optional,
    output,
    release,
    required,
    task,
    write,
    write_config,
)
from tests.results.synthetic import fake_fit

pytestmark = pytest.mark.usefixtures("_no_plots")
LAST = later(ROUND, -7)


def read(submission):
    return pd.read_csv(submission.file, dtype=str, na_filter=False).astype({"value": float})


def values(table, **cells):
    rows = table[(table[list(cells)] == pd.Series(cells)).all(axis=1)]
    return dict(zip(rows["output_type_id"], rows["value"], strict=True))


def quantiles(draws):
    ordered = np.sort(draws)
    return {str(level): ordered[round(level * len(ordered)) - 1] for level in LEVELS}


def submit(hub, round=ROUND, **options):
    options = {"model_id": "a-b", "model": Spy(), "out": hub / "out"} | options
    return hubs.forecast(hub, round, **options), options["model"]


def fitted(spy):
    dates = spy.data.dates[spy.data.exists].astype(str)
    return pd.DataFrame(spy.data.values[:, spy.data.exists].T, dates, spy.data.places).dropna()


@pytest.mark.smoke
def test_the_files_have_the_hubs_names_and_every_target(made):
    submission, _ = made
    assert sorted(path.name for path in submission.file.parent.iterdir()) == [
        *(f"{ROUND}-team-model.csv", f"{ROUND}-team-model.png", "team-model.yml")
    ]
    assert submission.problems.empty
    table = read(submission)
    assert table.groupby(["target", "output_type"]).size().to_dict() == {
        (COUNT, "quantile"): 4 * 3 * 7,
        (COUNT, "sample"): 4 * 3 * 10,
        (CHANGE, "pmf"): 4 * 3 * 5,
        (PEAK, "quantile"): 4 * 7,
        (PEAK_WEEK, "pmf"): 4 * 10,
    }
    assert set(zip(table["horizon"], table["target_end_date"], strict=True)) == {
        *(("NA", "NA"), ("0", ROUND), ("1", "2025-01-11"), ("2", "2025-01-18"))
    }


def test_the_model_sees_the_rounds_own_release_with_populations_and_no_nation(made):
    _, spy = made
    pd.testing.assert_frame_equal(fitted(spy), release(LAST)[PLACES].astype(float))
    assert spy.data.exposure[:, -1, 0].tolist() == [PEOPLE[place] for place in PLACES]


@pytest.mark.parametrize("location", PEOPLE)
def test_quantiles_and_peaks_are_those_of_the_paths(made, location):
    table, paths = read(made[0]), made[1].paths(location)
    found = values(table, location=location, target=COUNT, horizon="1", output_type="quantile")
    assert found == quantiles(paths["2025-01-11"])
    window = paths[PEAK_DATES]
    assert values(table, location=location, target=PEAK) == quantiles(window.max(axis=1))
    chances = dict.fromkeys(PEAK_DATES, 0.0)
    for path in window.to_dict("records"):
        tied = [date for date, count in path.items() if count == max(path.values())]
        for date in tied:
            chances[date] += 1 / len(tied) / len(window)
    assert values(table, location=location, target=PEAK_WEEK) == pytest.approx(chances)


def test_a_sample_is_one_path_across_horizons_and_places(made):
    table, spy = read(made[0]), made[1]
    rows = table[table["output_type"] == "sample"]
    wide = rows.pivot(index="output_type_id", columns=["location", "horizon"], values="value")
    assert (wide["US"] == sum(wide[place] for place in PLACES)).all(axis=None)
    drawn = {tuple(path) for path in spy.draws[..., :3].reshape(400, -1)}
    assert len({tuple(path) for path in wide[PLACES].to_numpy()} & drawn) == 10


def category(change, people, stable, large):
    rate = abs(change) * 100_000 / people
    if rate < stable or abs(change) < 10:
        return "stable"
    return "large_" * (rate >= large) + ("increase" if change > 0 else "decrease")


@pytest.mark.parametrize(
    ("round", "limits"),
    [(ROUND, [(0.3, 1.7), (0.5, 3), (0.7, 4)]), ("2024-01-06", [(1, 2), (1, 3), (2, 4)])],
)
def test_rate_changes_follow_the_seasons_thresholds(hub, tmp_path, round, limits):
    submission, spy = submit(hub, round, out=tmp_path)
    table, seen = read(submission), set()
    for location, people in PEOPLE.items():
        paths = spy.paths(location)
        for horizon, pair in enumerate(limits):
            changes = paths[later(round, 7 * horizon)] - paths[later(round, -7)]
            named = [category(change, people, *pair) for change in changes]
            found = values(table, location=location, target=CHANGE, horizon=str(horizon))
            assert found == pytest.approx({each: named.count(each) / 400 for each in CATEGORIES})
            seen |= set(named)
    assert seen == set(CATEGORIES)


def test_another_seasons_peak_dates_leave_the_peaks_out(hub, tmp_path, caplog):
    submission, _ = submit(hub, "2024-01-06", out=tmp_path)
    assert set(read(submission)["target"]) == {COUNT, CHANGE}
    assert "are another season's" in caplog.text


@pytest.mark.parametrize("low", ["2022-07-20", "2022-03-10"])
def test_the_season_starts_at_the_low_of_the_year(tmp_path, low):
    write(flusight_like(tmp_path) / made_up.ARCHIVE.format(LAST), long(release(LAST, low)))
    start = submit(tmp_path)[1].data.dates[-1, 0]
    assert abs(start - np.datetime64(f"2024{low[4:]}")) <= 21
    assert str(submit(tmp_path, season_start=40)[1].data.dates[-1, 0]) == "2024-10-05"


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
    expected = read(made[0]).query("target != @CHANGE").replace({"target": names})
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
        made_up.versioned(name).assign(age=age) for name in ("cases", "deaths") for age in ("young", "old")
    ]  # fmt: skip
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

    def fit(data, model, *, seed, draws):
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


def test_counts_stay_under_the_population(hub, tmp_path):
    submission, _ = submit(hub, model=lambda data, rng: 1e9 * Spy()(data, rng) + 1e9, out=tmp_path)
    assert set(read(submission).query("target == @COUNT and location == '02'")["value"]) == {
        199_999
    }


def test_a_nation_that_is_not_its_places_sum_is_fitted_itself(tmp_path, caplog):
    counts = release(LAST).eval("US = 2 * US")
    write(flusight_like(tmp_path) / made_up.ARCHIVE.format(LAST), long(counts))
    assert submit(tmp_path)[1].data.places == (*PLACES, "US")
    assert "US is not the sum" in caplog.text


def test_some_locations(hub, tmp_path):
    submission, spy = submit(hub, locations=["US", "02"], out=tmp_path)
    assert spy.data.places == ("02", "US")
    assert set(read(submission)["location"]) == {"02", "US"}


def test_a_wild_last_count_is_named_with_the_exclude_that_drops_it(tmp_path):
    counts = release(LAST)
    counts.loc[LAST, ["01", "US"]] += 900
    write(flusight_like(tmp_path) / made_up.ARCHIVE.format(LAST), long(counts))
    with pytest.warns(RuntimeWarning, match=f'exclude="01:{LAST}"'):
        submit(tmp_path)
    assert fitted(submit(tmp_path, exclude=[f"01:{LAST}"])[1]).index[-1] == later(LAST, -7)


def test_a_past_round_with_no_release_is_cut_from_a_later_one_and_says_so(tmp_path, caplog):
    write(write_config(tmp_path, made_up.four_tasks()) / made_up.PRESENT, long(release("2025")))
    with pytest.raises(ValueError, match="no counts from before round"):
        submit(tmp_path, profile={"data_cutoff": -5000})
    write(tmp_path / made_up.PRESENT, long(release("2026")))
    assert fitted(submit(tmp_path)[1]).index[-1] == LAST
    assert "holds revisions" in caplog.text


def test_the_default_round_is_the_first_after_the_latest_data(tmp_path):
    write(write_config(tmp_path, made_up.four_tasks()) / made_up.PRESENT, long(release(LAST)))
    assert submit(tmp_path, None)[0].file.name.startswith(ROUND)


def test_a_required_target_that_counts_cannot_give_is_reported_and_the_rest_kept(tmp_path):
    fixed = {"target": required("share"), "horizon": required(0), "location": required("US")}
    hub = flusight_like(
        tmp_path, [task(COUNT, QUANTILES), task("share", QUANTILES, units="%", **fixed)]
    )
    with pytest.warns(RuntimeWarning, match="would refuse .* no quantile for .* target share"):
        submission, _ = submit(hub)
    assert len(read(submission)) == 4 * 3 * 7


def test_metadata_follows_the_hubs_schema_and_is_never_overwritten(tmp_path):
    people = {"items": {"properties": {"name": {}, "orcid": {}, "email": {}}}}
    people["items"]["required"] = ["name", "email"]
    fields = {"team_abbr": {}, "url": {}, "people": people, "license": {"enum": ["CC0-1.0"]}}
    schema = {"properties": fields, "required": ["people", "license"]}
    write(flusight_like(tmp_path) / "hub-config/model-metadata-schema.json", schema)
    path = submit(tmp_path)[0].metadata
    assert path.read_text().splitlines()[1:] == [
        *('team_abbr: "a"', "people:", "  - name:", "    email:", 'license:  # one of ["CC0-1.0"]')
    ]
    path.write_text("filled in")
    assert submit(tmp_path)[0].metadata.read_text() == "filled in"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"round": "2025-01-05"}, "try 2025-01-04 or 2025-01-11"),
        ({"round": None}, "round=2025-01-11"),
        ({"model_id": "../a-b"}, "TEAM-MODEL"),
        ({"model": "NB-FTS"}, "must be a jaxfts.Model"),
        ({"drows": 5}, "no argument 'drows'"),
        ({"locations": ["1"]}, "no counts for '1'"),
        ({"checkpoint": "run.nc", "joint": False}, "holds one run"),
        ({"profile": {"total": {}}}, "key 'total'"),
        ({"profile": {"data_cutoff": "3"}}, "must be int"),
        ({"profile": {"totals": {"US": [1, 2]}}}, "quoted codes"),
        ({"profile": {"targets": {"flu": {}}}}, "names the target 'flu'"),
        ({"profile": {"targets": {COUNT: {"kind": "skip"}}}}, "known to be a count"),
        ({"profile": {"targets": {PEAK: {"kind": "rate_change"}}}}, "five categories"),
        ({"profile": {"targets": {COUNT: {"data": "x", "releases": "y"}}}}, "has no counts of"),
    ],
)
def test_bad_requests_are_refused_before_any_fit(hub, tmp_path, options, message):
    options = {"model": lambda *_: pytest.fail("fitted"), "out": tmp_path} | options
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        submit(hub, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(value=table["value"] + 0.5), "row 2: value is .*not a count"),
        (lambda table: table.replace({"2022-01-08": "8/1/22"}), "row 3: date is '8/1/22'"),
        (lambda table: table.replace({"2022-01-08": "2022-01-09"}), "2022-01-09 is no whole"),
        (lambda table: table.replace({"2022-01-08": "2022-01-01"}), "two counts for 01"),
        (lambda table: table.drop(columns="value"), "named observation or value"),
        (lambda table: table.drop(columns="location"), "varies by location"),
    ],
)
def test_faults_in_the_target_data_are_named(tmp_path, change, message):
    write(
        write_config(tmp_path, made_up.four_tasks()) / made_up.PRESENT, change(long(release(LAST)))
    )
    with pytest.raises(ValueError, match=message):
        submit(tmp_path)
