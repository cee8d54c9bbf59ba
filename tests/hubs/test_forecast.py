"""A submission's rows, each worked out again from the method's draws by the hub's definition."""

import numpy as np
import pandas as pd
import pytest

import jaxfts
from tests.hubs import made_up
from tests.hubs.made_up import (
    CATEGORIES,
    CHANGE,
    COUNT,
    LAST,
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

pytestmark = pytest.mark.usefixtures("_no_plots")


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


def test_separate_fits_give_no_samples_of_a_total_and_share_no_id(hub, tmp_path, caplog):
    submission, last = submit(hub, joint=False, out=tmp_path)
    table = read(submission)
    samples = table[table["output_type"] == "sample"]
    assert submission.problems.empty
    assert samples.groupby("location").size().to_dict() == dict.fromkeys(PLACES, 3 * 10)
    assert set(samples.groupby("output_type_id")["location"].nunique()) == {1}
    paths = samples.query("location == '03'").pivot(
        index="output_type_id", columns="horizon", values="value"
    )
    assert {*map(tuple, paths.to_numpy())} == {*map(tuple, last.draws[::40, :3])}
    others = table[table["output_type"] != "sample"].groupby("location").size()
    assert others["US"] == others["01"]
    assert caplog.text.count("The samples of US are left out") == 1
    assert caplog.text.count("US is a sum of separate fits") == 1


def test_a_total_that_is_fitted_itself_keeps_its_samples(hub, tmp_path, caplog):
    table = read(submit(hub, joint=False, locations=["US", "01"], out=tmp_path)[0])
    assert set(table.query("output_type == 'sample'")["location"]) == {"01", "US"}
    assert not caplog.text


def test_separate_fits_share_ids_if_the_hub_asks_and_a_peak_has_no_summed_samples(tmp_path):
    outputs = {"sample": made_up.samples(compound=["target"])}
    hub = flusight_like(tmp_path, [task(COUNT, outputs), task(PEAK, outputs, ahead=False)])
    table = read(submit(hub, joint=False)[0])
    assert table.groupby("output_type_id")["location"].agg(set).tolist() == [{*PLACES}] * 20


def test_a_hub_that_requires_the_total_gets_no_samples_unless_it_requires_them(tmp_path, caplog):
    def run(is_required):
        outputs = QUANTILES | {"sample": made_up.samples(is_required=is_required)}
        tasks = [task(COUNT, outputs, location={"required": ["US"], "optional": PLACES})]
        return read(submit(flusight_like(tmp_path, tasks), joint=False)[0])

    assert set(run(False)["output_type"]) == {"quantile"}
    assert "So are the places'" in caplog.text
    with pytest.warns(RuntimeWarning, match="would refuse .* no sample for .* location US"):
        assert set(run(True).query("output_type == 'sample'")["location"]) == {*PLACES}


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
    assert abs(start - np.datetime64(f"2024{low[4:]}")) <= np.timedelta64(21, "D")
    assert str(submit(tmp_path, season_start=40)[1].data.dates[-1, 0]) == "2024-10-05"


def test_counts_that_run_away_are_named_and_stay_under_the_population(hub, tmp_path):
    def wild(data, rng):
        return Spy()(data, rng) + np.array([0, 1e9, 0])[:, None]

    with pytest.warns(RuntimeWarning, match=f"median of {COUNT} in 02 rises past 10 times"):
        table = read(submit(hub, model=wild, out=tmp_path)[0])
    assert set(table.query("target == @COUNT and location == '02'")["value"]) == {199_999}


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
    with pytest.warns(RuntimeWarning, match=rf'of One \(01\).*exclude="01:{LAST}"'):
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


def test_once_every_round_is_over_the_default_is_the_last_with_its_own_release(tmp_path, caplog):
    (flusight_like(tmp_path) / made_up.ARCHIVE.format(ROUND)).unlink()
    assert submit(tmp_path, None)[0].file.name.startswith(ROUND)
    assert f"the past round {ROUND} is forecast" in caplog.text


def test_a_profile_can_leave_incomplete_counts_out(hub, tmp_path):
    profile = {"targets": {COUNT: {"incomplete": ["2024-05-01..2024-11-02"]}}}
    _, spy = submit(hub, out=tmp_path, profile=profile)
    kept = release(LAST)[PLACES].drop(made_up.weeks("2024-05-04", "2024-11-02"))
    pd.testing.assert_frame_equal(fitted(spy), kept.astype(float))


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
        ({"seasons": 2}, "no argument 'seasons'"),
        ({"model": jaxfts.Model(), "exclude": "02:..2024-04", "joint": False}, "02 cannot be fit"),
        ({"profile": {"targets": {COUNT: {"incomplete": ["2024-05"]}}}}, "where a span such as"),
        ({"profile": {"targets": {PEAK: {"of": "flu"}}}}, "no target of the hub"),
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
