"""Warnings of suspect last counts, and the `exclude` that they name."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.reader import warning_rates
from jaxfts import Curves, datasets, read_counts
from jaxfts.data.anomalies import recent_anomalies
from jaxfts.data.exclusion import without

DATES = pd.date_range("2019-01-05", periods=170, freq="7D")
MEAN = 200 * np.exp(np.sin(np.arange(170) * 2 * np.pi / 52))
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(MEAN, (2, 170)).T, DATES, ["A", "B: East"])


def offered(text):
    return re.findall(r'`exclude="([^"]+)"`', text)


@pytest.mark.parametrize(
    ("weeks", "factor", "said"),
    [(1, 7, "last count"), (1, 0.15, "last count"), (1, 0, "last count"), (26, 0.02, "collapsed")],
)
@pytest.mark.parametrize("options", [{"all_places": True}, {"count": "B: East"}])
def test_the_exclude_in_a_warning_drops_just_the_bad_counts(weeks, factor, said, options, caplog):
    table = COUNTS.copy()
    table.iloc[-weeks:, 1] = (table.iloc[-weeks:, 1] * factor).astype(int)
    read_counts(table, **options)
    assert said in caplog.text
    (span,) = offered(caplog.text)
    caplog.clear()
    curves = read_counts(table, **options, exclude=span)
    expected = [*COUNTS["A"]] * ("all_places" in options) + [*COUNTS["B: East"][:-weeks]]
    assert curves.values[np.isfinite(curves.values)].tolist() == expected
    assert not offered(caplog.text)


def test_a_count_that_follows_its_exposure_is_no_surprise(caplog):
    table = COUNTS[["A"]].assign(people=1000)
    table.iloc[-1] //= 10
    read_counts(table, exposure="people")
    assert not offered(caplog.text)


def test_undated_counts_are_named_by_season_and_point():
    values = np.append(COUNTS["A"][:155], 0).reshape(3, 52)
    curves = Curves(values, seasons=[2019, 2020, 2021])
    assert offered(*recent_anomalies(curves)) == ["2021@52"]
    assert np.argwhere(np.isnan(without(curves, "2021@52").values)).tolist() == [[2, 51]]


def test_london_seldom_gets_a_warning_unless_a_fault_is_planted():
    rates = warning_rates(datasets.london_measles(), origins=200)
    assert rates["as it is"] <= 0.01
    assert min(rates["times 7"], rates["over 7"], rates["collapsed"]) > 0.8


@pytest.mark.parametrize(
    ("exclude", "first", "last"),
    [
        ([("2020-05-01", "2020-11-07")], "2020-05-02", "2020-11-07"),
        ((datetime.date(2020, 5, 2), pd.Timestamp("2020-11-08")), "2020-05-02", "2020-11-07"),
        ("2020-05..2020-06", "2020-05-02", "2020-06-27"),
        ("2019", "2019-01-05", "2019-12-28"),
        ("2022-03-01..", "2022-03-05", "2022-04-02"),
        ([(None, "2019-01-12", "a")], "2019-01-05", "2019-01-12"),
        (["2020-05-02", "A:2020-05-09"], "2020-05-02", "2020-05-09"),
    ],
)
def test_forms_of_exclude(exclude, first, last):
    curves = read_counts(COUNTS["A"], exclude=exclude)
    kept = DATES.difference(pd.date_range(first, last))
    assert curves.dates[np.isfinite(curves.values)].tolist() == kept.date.tolist()


@pytest.mark.parametrize(
    "exclude", ["May", "2020-13-01", "2021..2019", "Utah:2020", "2019..", [("a", "b", "c", "d")], 5]
)
def test_a_bad_exclude_is_named(exclude):
    with pytest.raises(ValueError, match="`exclude=`"):
        read_counts(COUNTS["A"], exclude=exclude)
