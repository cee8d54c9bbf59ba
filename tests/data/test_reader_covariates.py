"""Covariates and earlier releases from tables."""

import numpy as np
import pandas as pd
import pytest

from jaxfts import read_counts

MONTHS = pd.date_range("2020-01-01", "2022-12-01", freq="MS")
HEAT = np.arange(36) / 4 - 3
CASES = np.where(np.arange(36) < 32, np.arange(36) * 7 % 11 + 20, np.nan)
ONE = pd.DataFrame({"date": MONTHS, "cases": CASES, "heat": HEAT})
TWO = pd.concat([ONE.assign(state="Ohio"), ONE.assign(state="Utah", cases=CASES + 9)])


def flat(data):
    return data.covariates.reshape(*data.values.shape[:-2], -1)


def test_rows_without_counts_give_the_future_values(tmp_path, caplog):
    table = ONE.assign(holiday=np.where(MONTHS.month == 8, "Yes", "no"))
    table[::-1].to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    options = {"missing": "negative", "empty_as_zero": True}
    with caplog.at_level("INFO", "jaxfts"):
        data = read_counts(tmp_path / "a.csv", covariates=["HEAT", "holiday"], **options)
    assert data.covariate_names == ("heat", "holiday")
    np.testing.assert_equal(data.covariates.reshape(36, 2).T, [HEAT, MONTHS.month == 8])
    np.testing.assert_equal(data.values.ravel(), CASES)
    assert "32 counts, 0 missing" in caplog.text


def test_each_place_has_its_own_or_all_share_one():
    own = TWO.assign(heat=np.r_[HEAT, 2 * HEAT])
    data = read_counts(own, covariates="heat", place=["Utah", "Ohio"])
    np.testing.assert_equal(flat(data), [2 * HEAT, HEAT])
    assert np.isnan(flat(read_counts(own[:-4], covariates="heat", all_places=True))[1, 32:]).all()
    wide = ONE.rename(columns={"cases": "Ohio"}).assign(Utah=CASES + 9)
    for table in (TWO[:-4], wide):
        data = read_counts(table, covariates="heat", all_places=True, absent_as_zero=True)
        np.testing.assert_equal(flat(data), [HEAT, HEAT])
        np.testing.assert_equal(data.values.reshape(2, -1), [CASES, CASES + 9])


def test_a_count_without_its_covariate_can_be_left_out_as_the_error_says():
    table = ONE.assign(heat=np.where(np.isin(np.arange(36), [3, 4]), np.nan, HEAT))
    with pytest.raises(ValueError, match=r'\'heat\' for 2 counts.*"2020-04-01\.\.2020-05-01"'):
        read_counts(table, covariates="heat")
    data = read_counts(table, covariates="heat", exclude="2020-04-01..2020-05-01")
    assert np.isfinite(data.values).sum() == 30


ACROSS = pd.DataFrame(CASES.reshape(3, 12), columns=MONTHS[:12].strftime("%b"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (ONE.drop(columns="heat"), {}, "no column 'heat' for `covariates=`"),
        (ONE.assign(heat=["warm", *HEAT[1:]]), {}, "row 0: 'warm' under 'heat' is not a number"),
        (pd.concat([ONE, ONE[:1].assign(heat=9)], ignore_index=True), {}, "both.*under 'heat'"),
        (ONE, {"count": "heat"}, "used twice"),
        (ONE, {"line_list": "month"}, "line list"),
        (ACROSS.assign(year=[2020, 2021, 2022], heat=1), {}, "periods as headers"),
    ],
)
def test_what_cannot_be_a_covariate_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        read_counts(table, covariates="heat", **options)


def test_rows_past_the_open_season_get_a_note(caplog):
    read_counts(ONE.assign(cases=np.where(MONTHS.year < 2022, CASES, np.nan)), covariates="heat")
    assert "until" not in caplog.text
    read_counts(ONE.assign(cases=np.where(MONTHS < "2021-06", CASES, np.nan)), covariates="heat")
    assert "data.until(2021)" in caplog.text


def released(last):
    """Two places' counts as they stood when month `last` was new, with its two latest short."""
    short = np.clip(np.arange(36) - last + 2, 0, None)
    counts = np.where(np.arange(36) <= last, np.arange(36) * 7 % 11 + 20 - 5 * short, np.nan)
    return np.stack([counts, counts + 9])


def archive(lasts, changes_only=False):
    table = pd.concat(
        pd.DataFrame({"as_of": MONTHS[last] + pd.Timedelta(days=40), "state": state})
        .assign(date=MONTHS, cases=counts)
        .dropna()
        for last in lasts
        for state, counts in zip([["Ohio"] * 36, ["Utah"] * 36], released(last), strict=True)
    )
    table = table.drop_duplicates(["state", "date", "cases"]) if changes_only else table
    return table.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("changes_only", [False, True])
def test_the_last_thirty_earlier_releases_are_kept(changes_only):
    table = archive(range(36), changes_only)
    data = read_counts(table, all_places=True).select(["Ohio", "Utah"])
    np.testing.assert_equal(data.values.reshape(2, -1), released(35))
    np.testing.assert_equal(data.releases.reshape(30, 2, -1), [*map(released, range(5, 35))])
    then = read_counts(table, place="Utah", as_of="2022-04-15", exclude="2020-02")
    expected = np.array([*map(released, range(26))])[:, 1]
    expected[:, 1] = np.nan
    np.testing.assert_equal(then.releases.reshape(26, -1), expected)


def test_one_release_has_none_before_it():
    assert read_counts(ONE, count="cases").releases is None
    assert read_counts(archive([30, 31]), place="Ohio", as_of="2022-08-15").releases is None


@pytest.mark.parametrize("option", ["absent_as_zero", "empty_as_zero"])
def test_an_earlier_release_has_unwritten_zeros_too(option):
    table = archive([30, 31])
    late = (table["as_of"] == table["as_of"].min()) & (table["date"] == MONTHS[28])
    table = table[~late] if option == "absent_as_zero" else table.assign(cases=table.cases[~late])
    expected = released(30)[0]
    for value, options in ((np.nan, {}), (0, {option: True})):
        expected[28] = value
        found = read_counts(table, place="Ohio", **options).releases
        np.testing.assert_equal(found.ravel(), expected)


def test_a_fault_in_a_replaced_release_does_not_stop_the_reading(caplog):
    table = archive([30, 31])
    table.loc[(table["as_of"] == table["as_of"].min()) & (table["date"] == MONTHS[3]), "cases"] = -1
    data = read_counts(table, place="Ohio")
    np.testing.assert_equal(data.values.ravel(), released(31)[0])
    assert data.releases is None
    assert "earlier releases are not kept" in caplog.text
