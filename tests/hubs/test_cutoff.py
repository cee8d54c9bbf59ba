"""Which release a round is given, whatever the hub's deadline and however it dates its data."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxfts import hubs
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.releases import read_releases
from jaxfts.hubs.submission.known import Selection, known_at
from tests.hubs.made_up import (
    LAST,
    PLACES,
    QUANTILES,
    ROUND,
    later,
    long,
    optional,
    release,
    submit,
    task,
    wandering,
    weeks,
    write,
    write_config,
)

pytestmark = pytest.mark.usefixtures("_no_plots")
WEEKS = weeks("2024-12-14", "2025-01-25")
# Days from the last reported week's end to the round's date and to its release; the horizons; and
# the days from the round's date to horizon 0.
KINDS = {
    "dated by the first week forecast": (7, 4, (-1, 0, 1), 0),
    "dated by the last week reported": (0, 4, (1, 2), 0),
    "dated after horizon 1": (10, 5, (0, 1, 2), -10),
}


def made_hub(folder, kind, deadline, layout="as_of", until=WEEKS[-1]):
    """The hub, the round whose last reported week is LAST, and the profile."""
    lead, lag, horizons, offset = KINDS[kind]
    ids = {"reference_date": optional(*(later(week, lead) for week in WEEKS))}
    ids |= {"horizon": optional(*horizons), "target_end_date": None}
    due = {"relative_to": "reference_date", "start": -6, "end": deadline}
    write_config(folder, [task("cases", QUANTILES, **ids)], submissions_due=due)
    tables = {week: long(release(week)) for week in WEEKS if week <= until}
    if layout == "as_of":
        dated = [table.assign(as_of=later(week, lag)) for week, table in tables.items()]
        write(folder / "target-data/time-series.csv", pd.concat(dated))
    elif layout == "no releases":
        write(folder / "target-data/time-series.csv", tables[until])
    else:
        for week, table in tables.items():
            write(folder / f"archive/{week}.csv", table)
    targets = {"cases": {"kind": "count", "releases": "archive/*.csv"}}
    return folder, later(LAST, lead), {"horizon_offset": offset, "targets": targets}


def last_counts(data):
    cell = np.flatnonzero(np.isfinite(data.values[0]))[-1]
    return str(data.dates.ravel()[cell]), data.values.reshape(len(PLACES), -1)[:, cell].tolist()


@pytest.mark.parametrize("layout", ["as_of", "named for the last week", "no releases"])
@pytest.mark.parametrize(
    ("kind", "deadline"),
    [
        *(("dated by the first week forecast", days) for days in (-3, 0, 1, 333)),
        *(("dated by the last week reported", days) for days in (4, 333)),
        *(("dated after horizon 1", days) for days in (0, 333)),
    ],
)
def test_a_round_has_its_own_data_and_no_later(tmp_path, caplog, kind, deadline, layout):
    hub, round, profile = made_hub(tmp_path / "past", kind, deadline, layout)
    source = release(WEEKS[-1] if layout == "no releases" else LAST)
    data = submit(hub, round, profile=profile)[1].data
    assert last_counts(data) == (LAST, source.loc[LAST, PLACES].tolist())
    if layout == "no releases":
        with pytest.raises(ValueError, match="keeps no release"):
            hubs.backtest(hub, wandering, rounds=round, profile=profile)
    else:
        runs = hubs.backtest(hub, wandering, rounds=round, profile=profile).runs
        assert runs["release"].tolist() == [later(LAST, KINDS[kind][1] * (layout == "as_of"))]

    caplog.clear()
    hub, _, _ = made_hub(tmp_path / "open", kind, deadline, layout, until=LAST)
    assert submit(hub, None, profile=profile)[0].file.name == f"{round}-a-b.csv"
    assert not caplog.text


def test_a_note_names_the_cutoff_that_lets_a_later_release_in(tmp_path, caplog):
    hub, _, profile = made_hub(tmp_path, "dated by the first week forecast", 4)
    assert last_counts(submit(hub, ROUND, profile=profile)[1].data)[0] == LAST
    assert caplog.text.count("set data_cutoff in a `profile=`") == 1
    caplog.clear()
    assert last_counts(submit(hub, ROUND, profile=profile | {"data_cutoff": 4})[1].data)[0] == ROUND
    assert not caplog.text


def test_a_week_that_has_not_ended_is_dropped_and_its_release_kept(tmp_path):
    hub, _, profile = made_hub(tmp_path, "dated by the first week forecast", 333)
    table = long(release(ROUND)).assign(as_of=later(ROUND, -2))
    write(hub / "target-data/time-series.csv", table)
    data = submit(hub, None, profile=profile)[1].data
    assert last_counts(data) == (LAST, release(ROUND).loc[LAST, PLACES].tolist())


def test_target_dates_with_no_horizon_limit_a_late_deadline(tmp_path):
    hub, _, _ = made_hub(tmp_path, "dated by the first week forecast", 333)
    ends = optional(LAST, ROUND, later(ROUND, 7))
    due = {"relative_to": "reference_date", "start": -6, "end": 333}
    tasks = [task("cases", QUANTILES, horizon=None, target_end_date=ends)]
    assert last_counts(submit(write_config(hub, tasks, submissions_due=due))[1].data)[0] == LAST


def real_hub(name):
    folder = Path(os.environ.get("JAXFTS_DATA_DIR", ""), "hubs", name)
    if not folder.is_dir():
        pytest.skip(f"needs a copy of the hub: put one in JAXFTS_DATA_DIR, as hubs/{name}")
    return Hub(folder)


@pytest.mark.parametrize(
    ("name", "days"),
    [("flusight", -3), ("covid", -3), ("rsv", -3), ("metrocast", 0), ("respicast", 0)],
)
def test_the_cutoffs_of_real_hubs(name, days):
    hub = real_hub(name)
    assert {(hub.cutoff(each) - each.date).item().days for each in hub.in_order()} == {days}


@pytest.mark.parametrize(("name", "round"), [("covid", "2025-02-08"), ("rsv", "2025-09-27")])
def test_a_real_round_has_the_release_of_its_wednesday(name, round):
    hub = real_hub(name)
    (series,) = hub.series(hub.round(round))
    known = known_at(hub, hub.round(round), series, read_releases(hub, series), Selection())
    assert (str(known.issued), str(known.latest_report)) == (later(round, -3), later(round, -7))
