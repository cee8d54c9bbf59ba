"""Each kind of fault in `forms/`, in the shapes that other agencies give it.

Every table is written from `COUNTS`, so the right reading is known.
"""

import datetime
import re

import epiweeks
import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jaxfts import read_counts

RNG = np.random.default_rng(0)
SIZE = 170
WAVE = np.exp(np.sin(np.arange(SIZE) * 2 * np.pi / 52))
PARTS = RNG.poisson(np.outer([40, 25, 60, 15], WAVE))
COUNTS = PARTS[0]
SATURDAYS = pd.date_range("2019-01-05", periods=SIZE, freq="7D")
MONDAYS = pd.date_range("2018-12-31", periods=SIZE, freq="7D")
SUNDAYS = MONDAYS + pd.Timedelta(days=6)
MONTHS = pd.date_range("2008", periods=SIZE, freq="MS")
MONTH_ENDS = MONTHS + pd.offsets.MonthEnd()
ISO = MONDAYS.isocalendar().reset_index(drop=True)
PLACES = ["North", "South", "East", "West"]


@pytest.fixture
def table(read):
    """Write a frame, or columns, as a file and read it."""
    return lambda columns, **options: read(pd.DataFrame(columns).to_csv(index=False), **options)


def assert_reads(curves, dates=SATURDAYS, counts=COUNTS):
    seen, known = np.isfinite(curves.values), np.isfinite(counts)
    assert curves.values[seen].tolist() == counts[known].tolist()
    found = np.broadcast_to(curves.dates, seen.shape)[seen]
    assert found.tolist() == np.broadcast_to(dates.date, known.shape)[known].tolist()


def offered(text):
    """The first option with a value in a message, as Python reads it when it is pasted."""
    return eval("dict({})".format(re.search(r"`(\w+=[^`]+)`", str(text))[1]))


def cured(table, columns, **options):
    with pytest.raises(ValueError, match=r"`\w+=[^`]+`") as error:
        table(columns, **options)
    return table(columns, **options | offered(error.value))


def long(dates=SATURDAYS, key="region", **series):
    frames = (pd.DataFrame({"date": dates, key: name, "cases": series[name]}) for name in series)
    return pd.concat(frames, ignore_index=True)


def with_gaps(counts, where):
    return np.where(where, np.nan, counts)


REGIONS = dict(zip(PLACES, PARTS, strict=True))
WHOLE = PARTS.sum(axis=0)
TOTALS = {
    "by its own name": {"Ruritania": WHOLE},
    "with cases of unknown place": {"Ruritania": WHOLE + RNG.poisson(0.03 * WHOLE)},
    "with subtotals": {"A": PARTS[:2].sum(axis=0), "B": PARTS[2:].sum(axis=0), "C": WHOLE},
    "that starts late": {"Ruritania": with_gaps(WHOLE, np.arange(SIZE) < 140)},
    "with no name": {"": WHOLE},
    "named, and not the sum": {"National": 3 * WHOLE},
}


@pytest.mark.parametrize("kind", TOTALS)
def test_totals_are_left_out(table, caplog, kind):
    shapes = [long(**TOTALS[kind], **REGIONS)]
    shapes += [] if "" in TOTALS[kind] else [{"date": SATURDAYS, **TOTALS[kind], **REGIONS}]
    for shape in shapes:
        assert_reads(table(shape, all_places=True), counts=PARTS)
    assert "as a total" in caplog.text
    assert ("only 33%" in caplog.text) == (kind == "named, and not the sum")


@pytest.mark.parametrize("hidden", [PARTS < 12, np.arange(SIZE) < [[0], [0], [100], [0]]])
def test_a_total_is_found_though_its_parts_have_gaps(table, hidden):
    parts = with_gaps(PARTS, hidden)
    rows = long(Ruritania=WHOLE, **dict(zip(PLACES, parts, strict=True)))
    assert_reads(table(rows, all_places=True), counts=parts)


def test_a_total_of_a_rare_disease(table):
    parts = np.random.default_rng(1).poisson(0.05, PARTS.shape)
    rows = long(Ruritania=parts.sum(axis=0), **dict(zip(PLACES, parts, strict=True)))
    assert_reads(table(rows, all_places=True), counts=parts)


@pytest.mark.parametrize("name", ["US", "Capital", "All Saints"])
def test_a_large_place_is_no_total(table, name):
    large = np.random.default_rng(1).poisson(140 * WAVE)
    assert len(table(long(**REGIONS, **{name: large}), all_places=True).places) == 5


@pytest.mark.parametrize(
    "people",
    [
        {"name": PLACES, "inhabitants": [5, 6, 7, 8]},
        {"id": [1, 2, 3, 4], "region": PLACES, "area_km2": 9, "Population": [5, 6, 7, 8]},
        {"region": PLACES, "population_2020": [5, 6, 7, 8]},
        {"region": PLACES, "population": [5, 6, 7, 8], "updated": "2024-05-01"},
        {"North": [5], "South": [6], "East": [7], "West": [8]},
    ],
)
def test_one_population_a_place(table, people):
    curves = table(long(**REGIONS), all_places=True, exposure=pd.DataFrame(people))
    assert [set(each.ravel()) for each in curves.exposure] == [{5}, {6}, {7}, {8}]


def test_a_population_finds_its_place_by_any_of_its_names(table):
    rows = long(key="location", **{"01": PARTS[0], "02": PARTS[1]})
    rows["location_name"] = rows["location"].map({"01": "Alabama", "02": "Alaska"})
    for names in (["AK", "AL"], [2, 1]):
        people = pd.DataFrame({"state": names, "population": [7, 50]})
        assert table(rows, all_places=True, exposure=people).exposure[:, 0, 0].tolist() == [50, 7]


YEARS = ["2006", "2007", "2008"]
LONGER = {
    "years among codes": {"period": [*YEARS, *MONTHS.strftime("%Y-%m")]},
    "years among dates": {"date": [*YEARS, *MONTHS.strftime("%Y-%m-%d")]},
    "quarters": {"time": ["2008-Q1", "2008-Q2", "2008-Q3", *MONTHS.strftime("%Y-%m")]},
    "a column of units": {
        "date": [*(f"{year}-01-01" for year in YEARS), *MONTHS.strftime("%Y-%m-%d")],
        "T_res": ["Year"] * 3 + ["Month"] * SIZE,
    },
    "ranges": {
        "period": [f"{year}-01-01/{year}-12-31" for year in YEARS]
        + [f"{month:%Y-%m-%d}/{month + pd.offsets.MonthEnd():%Y-%m-%d}" for month in MONTHS]
    },
    **{
        f"month {mark!r}": {"year": [*YEARS, *MONTHS.year], "month": [mark] * 3 + [*MONTHS.month]}
        for mark in ("Total", "Annual", "All", "")
    },
}


@pytest.mark.parametrize("form", LONGER)
def test_rows_of_longer_periods_are_left_out(table, caplog, form):
    assert_reads(table(LONGER[form] | {"cases": [900, 800, 700, *COUNTS]}), MONTHS)
    assert "Left out 3 rows" in caplog.text


def test_rows_of_an_unknown_week_are_left_out(table, caplog):
    weeks = ["2019-W99", "2020-W99", *MONDAYS.strftime("%G-W%V")]
    assert_reads(table({"TIME_PERIOD": weeks, "OBS_VALUE": [7, 8, *COUNTS]}), SUNDAYS)
    assert "Left out 2 rows" in caplog.text


def test_a_years_total_that_only_its_size_gives_away_gets_a_note(table, caplog):
    rows = {"date": [*pd.to_datetime(YEARS[:2]), *MONTHS], "cases": [600, 580, *COUNTS]}
    table(rows)
    assert_reads(table(rows, **offered(caplog.text)), MONTHS)


@pytest.mark.parametrize("style", ["%Y-%m-%d", "codes"])
def test_only_the_periods_of_the_places_asked_for_matter(table, style):
    weekly, monthly = ("%G-W%V", "%Y-%m") if style == "codes" else (style, style)
    rows = pd.concat(
        [long(SUNDAYS.strftime(weekly), A=PARTS[1]), long(MONTHS.strftime(monthly), B=COUNTS)]
    )
    assert_reads(table(rows, place="A"), SUNDAYS, PARTS[1])
    assert_reads(table(rows, place="B"), MONTHS)


@pytest.mark.parametrize("restart", [None, 1, 40])
def test_running_totals(table, caplog, restart):
    weeks = np.array([epiweeks.Week.fromdate(day).week for day in SATURDAYS.date])
    rows = {
        "date": SATURDAYS,
        "cases": pd.Series(COUNTS).groupby(np.cumsum(weeks == restart)).cumsum(),
    }
    table(rows)
    assert_reads(table(rows, **offered(caplog.text)))


def test_running_totals_with_the_dates_across(table):
    days = pd.date_range("2020-01-22", periods=SIZE)
    wide = pd.DataFrame(PARTS.cumsum(axis=1), columns=[f"{d.month}/{d.day}/{d:%y}" for d in days])
    keys = pd.DataFrame({"Province/State": "", "Country/Region": PLACES, "Lat": 1.5, "Long": -3})
    assert_reads(table(keys.join(wide), all_places=True, cumulative=True), days, PARTS)


@pytest.mark.parametrize("header", ["cases", "cum_cases"])
def test_running_totals_of_few_cases_or_of_one_place_get_the_note(table, caplog, header):
    rare = (np.arange(SIZE) % 15 == 0).cumsum()
    rows = long(A=COUNTS.cumsum(), B=PARTS[1]) if header == "cases" else long(A=rare)
    table(rows.rename(columns={"cases": header}), all_places=True)
    assert "`cumulative=True`" in caplog.text


def test_a_correction_in_a_running_total_is_missing_and_plain_counts_are_refused(table):
    totals = COUNTS.cumsum() - 500 * (np.arange(SIZE) >= 70)
    curves = table({"date": SATURDAYS, "cases": totals}, cumulative=True)
    assert_reads(curves, counts=with_gaps(COUNTS, np.arange(SIZE) == 70))
    with pytest.raises(ValueError, match="`cumulative=`"):
        table({"date": SATURDAYS, "cases": COUNTS}, cumulative=True)


RARE = RNG.poisson(0.8, SIZE)


@pytest.mark.parametrize("mark", ["", "-"])
def test_unwritten_zeros(table, caplog, mark):
    rows = {"date": SATURDAYS, "cases": [count or mark for count in RARE]}
    assert_reads(table(rows), counts=with_gaps(RARE, RARE == 0))
    assert_reads(table(rows, **offered(caplog.text)), counts=RARE)


def test_zeros_with_no_row_get_a_note(table, caplog):
    counts = np.r_[1, RARE[1:-1], 1]
    rows = {"date": SATURDAYS[counts > 0], "cases": counts[counts > 0]}
    table(rows)
    assert_reads(table(rows, **offered(caplog.text)), counts=counts)


def test_an_empty_cell_that_is_flagged_is_no_zero(table):
    flags = np.where(RARE > 0, "", np.where(np.arange(SIZE) % 9, "-", "U"))
    rows = {"date": SATURDAYS, "Current week": [count or "" for count in RARE]}
    curves = table(rows | {"Current week, flag": flags}, empty_as_zero=True)
    assert_reads(curves, counts=with_gaps(RARE, flags == "U"))


MMWR = [epiweeks.Week.fromdate(day) for day in SATURDAYS.date]
DAY_0 = pd.Timestamp("1899-12-30")
BEFORE = SATURDAYS - pd.Timedelta(days=6)
FROM_JANUARY = pd.DatetimeIndex(
    [day for year in range(2019, 2023) for day in pd.date_range(str(year), periods=52, freq="7D")]
)[:SIZE]
WITH_53 = pd.DatetimeIndex(
    [day for year in range(2019, 2023) for day in pd.date_range(str(year), periods=53, freq="7D")]
)[:SIZE]


def ranges(style, mark):
    return {"week": MONDAYS.strftime(style) + mark + SUNDAYS.strftime(style)}


def local_midnights(dates, zone, style="%Y-%m-%dT%H:%M:%SZ"):
    return {"date": dates.tz_localize(zone).tz_convert("UTC").strftime(style)}, dates


PERIODS = {
    "two calendars": (
        {"ISO_WEEKSTARTDATE": MONDAYS, "ISO_YEAR": ISO.year, "ISO_WEEK": ISO.week}
        | {"MMWR_WEEKSTARTDATE": BEFORE, "MMWR_YEAR": [w.year for w in MMWR]}
        | {"MMWR_WEEK": [w.week for w in MMWR]},
        MONDAYS,
    ),
    "from and to": (
        {"Year": [w.year for w in MMWR], "Week": [w.week for w in MMWR]}
        | {"From": BEFORE.strftime("%d/%m/%Y"), "To": SATURDAYS.strftime("%d/%m/%Y")},
        SATURDAYS,
    ),
    "day numbers": (
        {"Year": ISO.year, "Week": ISO.week}
        | {name: (days - DAY_0).days for name, days in (("SDATE", MONDAYS), ("EDATE", SUNDAYS))},
        SUNDAYS,
    ),
    "a week's two ends": ({"start": MONDAYS, "end": SUNDAYS}, SUNDAYS),
    "a month's two ends": ({"end": MONTH_ENDS, "start": MONTHS}, MONTHS),
    "a week and its date": ({"week": ISO.week, "date": SUNDAYS}, SUNDAYS),
    "the year of the Monday": ({"year": MONDAYS.year, "iso_week": ISO.week}, SUNDAYS),
    "the year of the Sunday": ({"year": SUNDAYS.year, "iso_week": ISO.week}, SUNDAYS),
    "the year of a date in a code": ({"week": MONDAYS.strftime("%Y-W%V")}, SUNDAYS),
    "from 1 January, with ISO numbers": (
        {"year": FROM_JANUARY.year, "weekofyear": FROM_JANUARY.isocalendar().week.values}
        | {"week_start_date": FROM_JANUARY},
        FROM_JANUARY,
    ),
    "from 1 January, 53 a year": ({"date": WITH_53}, WITH_53),
    "from 1 January, numbered": (
        {"year": WITH_53.year, "week": WITH_53.day_of_year // 7 + 1},
        WITH_53,
    ),
    **{
        style: ({"period": MONDAYS.strftime(style)}, SUNDAYS)
        for style in (
            *("%G-KW%V", "KW %V/%G", "%G W%V", "%Gw%V", "%G-S%V", "%GU%V", "Week %V, %G"),
            *("Semaine %V %G", "%V. KW %G", "%G-W%V-7"),
        )
    },
    "SE": ({"semana": [f"SE {w.week:02}/{w.year}" for w in MMWR]}, SATURDAYS),
    "week/year": ({"week": [f"{w.week:02}/{w.year}" for w in MMWR]}, SATURDAYS),
    "day-first ranges": (ranges("%d/%m/%Y", " - "), SUNDAYS),
    "tight ranges": (ranges("%d.%m.%Y", "-"), SUNDAYS),
    "ranges in words": (ranges("%b %d, %Y", " to "), SUNDAYS),
    "ranges with one year": (
        {"week": MONDAYS.strftime("%d %b - ") + SUNDAYS.strftime("%d %b %Y")},
        SUNDAYS,
    ),
    "Berlin's Mondays": local_midnights(MONDAYS, "Europe/Berlin"),
    "London's months": local_midnights(MONTHS, "Europe/London", "%Y-%m-%d %H:%M:%S"),
    "India's months": local_midnights(MONTHS, "Asia/Kolkata", "%Y/%m/%d %H:%M:%S+00"),
    "Sydney's Saturdays": local_midnights(SATURDAYS, "Australia/Sydney"),
    "Tokyo's Mondays": local_midnights(MONDAYS, "Asia/Tokyo"),
    "Berlin's months in New York": (
        {"date": MONTHS.tz_localize("Europe/Berlin").tz_convert("America/New_York")},
        MONTHS,
    ),
    "month ends at five": (
        {"date": (MONTH_ENDS + pd.Timedelta(hours=17)).tz_localize("America/New_York")},
        MONTH_ENDS,
    ),
    "Chicago's months": local_midnights(MONTHS, "America/Chicago"),
}


@pytest.mark.parametrize("form", PERIODS)
def test_periods(table, form):
    columns, dates = PERIODS[form]
    assert_reads(table(columns | {"cases": COUNTS}), dates)


@pytest.mark.parametrize("form", ["%G-KW%V", "day-first ranges"])
def test_periods_across(table, form):
    (labels,) = PERIODS[form][0].values()
    wide = pd.DataFrame({"Kreis": PLACES}).join(pd.DataFrame(PARTS, columns=labels))
    assert_reads(table(wide, all_places=True), SUNDAYS, PARTS)


@pytest.mark.parametrize("last", ["2010*", "2010 (provisional)", "about 2010"])
def test_a_marked_year_across_is_read_or_named(table, caplog, last):
    years = dict(zip(["2008", "2009", last], COUNTS[:36].reshape(3, 12), strict=True))
    size = 24 if last == "about 2010" else 36
    assert_reads(table({"month": range(1, 13)} | years), MONTHS[:size], COUNTS[:size])
    assert ("Not read as counts: 'about 2010'" in caplog.text) == (size == 24)


def test_a_month_that_disagrees_with_its_date_gets_a_note(table, caplog):
    rows = {"date": MONTHS, "year": MONTHS.year, "month": MONTHS.month, "cases": COUNTS}
    assert_reads(table(rows), MONTHS)
    assert "disagree" not in caplog.text
    table(rows | {"date": MONTHS + pd.DateOffset(months=1)})
    assert "disagree" in caplog.text


@pytest.mark.parametrize(
    "mark", ["*", "<5", "suppressed", "n.d.", "-999", "-1.0", "1 to 4", "a, b"]
)
def test_marks_of_missing_counts(table, mark):
    hidden = COUNTS < 18
    rows = {"date": SATURDAYS, "cases": np.where(hidden, mark, COUNTS.astype(str))}
    assert_reads(cured(table, rows), counts=with_gaps(COUNTS, hidden))


def test_a_number_as_a_mark_matches_however_it_is_written(table, caplog):
    rows = {"date": SATURDAYS, "cases": np.where(COUNTS < 18, 9999.0, COUNTS)}
    table(rows)
    assert_reads(table(rows, **offered(caplog.text)), counts=with_gaps(COUNTS, COUNTS < 18))


def test_a_place_that_is_mostly_suppressed_is_not_dropped(table):
    rows = {"date": SATURDAYS, **dict(zip(PLACES, np.where(PARTS < 40, "*", PARTS), strict=True))}
    assert_reads(cured(table, rows, all_places=True), counts=with_gaps(PARTS, PARTS < 40))


@pytest.mark.parametrize("spelling", ["NORTH", "North.", "Ｎｏｒｔｈ"])
def test_a_name_typed_another_way_is_the_same_place(table, spelling):
    rows = long(**REGIONS)
    rows.loc[5, "region"] = spelling
    assert_reads(table(rows, all_places=True), counts=PARTS)


def by_key(**keys):
    """North's counts under the first value of every key, and others under the rest."""
    index = pd.MultiIndex.from_product([*keys.values(), PLACES[:2], SATURDAYS])
    rows = index.to_frame(index=False, name=[*keys, "region", "date"])
    return rows.assign(value=np.r_[COUNTS, RNG.poisson(9, len(rows) - SIZE)])


@pytest.mark.parametrize(
    "keys",
    [
        {"sex": ["T", "F", "M"]},
        {"Altersgruppe": ["00+", "00-04", "05-14"]},
        {"pathogen": ["Influenza", "RSV"], "age": ["total", "0-4", "65+"]},
        {"stratum": [1, 2, 3]},
        {"indicator": ["cases; all", "deaths"]},
    ],
)
def test_more_keys(table, keys):
    assert_reads(cured(table, by_key(**keys), place="North"))


def releases(header, **more):
    early = long(A=COUNTS // 2, B=PARTS[1]).query("date < '2022-03-01'")
    rows = [early.assign(**{header: "2022-03-02"}), long(A=COUNTS, B=PARTS[1])]
    rows[1] = rows[1].assign(**{header: "2022-04-06"})
    return pd.concat(rows[at].assign(**{k: v[at] for k, v in more.items()}) for at in (1, 0))


EARLY = with_gaps(COUNTS // 2, SATURDAYS >= "2022-03-01")


@pytest.mark.parametrize(
    "rows",
    [
        *map(releases, ["as_of", "issue", "Data As Of", "publication_date", "snapshot_date"]),
        releases("as_of").replace({"2022-03-02": "44622", "2022-04-06": "44657"}),
        releases("as_of", status=["provisional", "final"]),
    ],
)
def test_releases(table, rows):
    assert_reads(table(rows, place="A"))
    assert_reads(table(rows, place="A", as_of=datetime.date(2022, 4, 5)), counts=EARLY)


def test_releases_under_any_name_once_asked_for(table):
    rows = releases("report_date")
    assert_reads(cured(table, rows, place="A", date="date"))
    assert_reads(table(rows, place="A", date="date", as_of="2022-03-02"), counts=EARLY)


def test_a_date_of_revision_that_few_rows_have_is_ignored(table):
    revised = np.where(COUNTS > 100, "2023-01-05", "")
    assert_reads(table({"date": SATURDAYS, "cases": COUNTS, "revision_date": revised}))


def test_a_hubs_parquet(tmp_path):
    counts = releases("as_of").rename(columns={"date": "target_end_date", "cases": "observation"})
    rates = counts.assign(target="share", observation=counts["observation"] / 997)
    rows = pd.concat([counts.assign(target="admissions"), rates], ignore_index=True)
    rows["target_end_date"] = rows["target_end_date"].dt.date
    rows.astype({"region": "category"}).to_parquet(path := tmp_path / "time-series.parquet")
    assert_reads(cured(lambda _, **options: read_counts(path, **options), None, place="A"))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged Parquet"):
        read_counts(path)


@pytest.mark.parametrize("header", ["Week (2019-2022)", "Week 40 to 39", "ICD-10 J09"])
def test_headers_with_numbers(table, header):
    rows = {header: MONDAYS.strftime("%G-W%V"), "Region 1": COUNTS, "0-4": PARTS[1]}
    assert_reads(table(rows, count="Region 1"), SUNDAYS)


# A table that numbers its weeks shows that it has a week 53 only by a case in it.
CASES = np.repeat(np.arange(SIZE), np.r_[1, RARE[1:-1] * 2, 1] + [w.week == 53 for w in MMWR])
ONSETS = SATURDAYS[CASES] - pd.to_timedelta(RNG.integers(7, size=len(CASES)), "D")
LINE_LISTS = {
    "dates alone": {"onset": ONSETS},
    "with traits": {"id": np.arange(len(CASES)), "onset": ONSETS.strftime("%d/%m/%Y")}
    | {"sex": RNG.choice(["f", "m"], len(CASES)), "weight": RNG.integers(40, 99, len(CASES))},
    "with times": {"reported": ONSETS + pd.to_timedelta(RNG.integers(1440, size=len(CASES)), "m")},
    "ones by week": {"date": SATURDAYS[CASES], "n": 1},
    "ones by number": {"year": [MMWR[i].year for i in CASES], "week": [MMWR[i].week for i in CASES]}
    | {"cases": 1},
    "by code": {"epiweek": [MMWR[i].cdcformat() for i in CASES], "age": CASES % 80},
}


@pytest.mark.parametrize("form", LINE_LISTS)
def test_line_lists(table, form):
    assert_reads(cured(table, LINE_LISTS[form]), counts=np.bincount(CASES))


def test_a_line_list_by_place_and_month(table):
    rows = pd.DataFrame({"date": ONSETS, "county": np.where(CASES % 3, "A", "B")})
    expected = pd.crosstab(rows["county"], rows["date"].dt.to_period("M")).loc[["B", "A"]]
    curves = table(rows, line_list="month", all_places=True)
    for found, counts in zip(curves.values, expected.values, strict=True):
        assert found[found > 0].tolist() == counts[counts > 0].tolist()


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Łódź", "Śląskie"]),
        ("cp1250", ["Plzeň", "Jihočeský"]),
        ("cp1250", ["Győr", "Pécs"]),
        ("cp1251", ["Москва", "Київ"]),
        ("cp1253", ["Αττική", "Κρήτη"]),
        ("cp1252", ["São Paulo", "Goiás"]),
        ("cp1252", ["Ærø", "Åland"]),
    ],
)
def test_code_pages(read, encoding, names):
    text = long(**dict(zip(names, PARTS, strict=False))).to_csv(index=False)
    assert read(text.encode(encoding), all_places=True).places == tuple(names)


def saved(path, rows, merged=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(list(row))
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path / "cases.xlsx")
    return path / "cases.xlsx"


def test_a_workbook_that_counts_days_from_1904(tmp_path):
    days = (SATURDAYS - pd.Timestamp("1904-01-01")).days
    rows = [("date", "cases"), *zip(days, COUNTS, strict=True)]
    assert_reads(read_counts(saved(tmp_path, rows, epoch=CALENDAR_MAC_1904)))


@pytest.mark.parametrize("first", [("date", None), (None, "date")])
def test_merged_headers(tmp_path, first):
    rows = [(first[0], "North", None, "South", None), (first[1], *["cases", "deaths"] * 2)]
    path = saved(tmp_path, [*rows, *zip(SATURDAYS, *PARTS, strict=True)], ["B1:C1", "D1:E1"])
    with pytest.raises(ValueError, match="`count=` to one of 'North cases', 'North deaths'"):
        read_counts(path, all_places=True)
    assert_reads(read_counts(path, count="South cases"), counts=PARTS[2])


def test_years_merged_over_their_months(tmp_path):
    years = [month.year if month.month == 1 else None for month in MONTHS]
    rows = [["region", *years], [None, *MONTHS.strftime("%b")]]
    rows += [[name, *counts] for name, counts in REGIONS.items()]
    assert_reads(read_counts(saved(tmp_path, rows), all_places=True), MONTHS, PARTS)


@pytest.mark.parametrize("header", ["region", "Landkreis"])
def test_merged_place_cells(tmp_path, header):
    rows = [(header, "date", "cases"), *long(**REGIONS)[["region", "date", "cases"]].values]
    merged = [f"A{2 + SIZE * at}:A{1 + SIZE * (at + 1)}" for at in range(4)]
    assert_reads(read_counts(saved(tmp_path, rows, merged), all_places=True), counts=PARTS)


@pytest.mark.parametrize("start", ["2019-01-05", "1948-01-03", "1968-06-01"])
@pytest.mark.parametrize(
    ("unit", "per_second"), [("seconds", 1), ("milliseconds", 10**3), ("nanoseconds", 10**9)]
)
def test_unix_times(read, caplog, start, unit, per_second):
    days = pd.date_range(start, periods=4 * SIZE, freq="7D")
    seconds = (days - pd.Timestamp(0)) // pd.Timedelta(seconds=1)
    counts = np.tile(COUNTS, 4)
    data = read(
        ["date,cases", *(f"{x * per_second},{n}" for x, n in zip(seconds, counts, strict=True))]
    )
    seen = np.isfinite(data.values)
    np.testing.assert_array_equal(data.dates[seen], days.to_numpy("M8[D]"))
    np.testing.assert_array_equal(data.values[seen], counts)
    assert f"'date' was read as {unit} since 1970" in caplog.text


def test_unix_times_of_local_midnights_keep_their_day():
    stamps = MONDAYS.tz_localize("Europe/Berlin") - pd.Timestamp(0, tz="UTC")
    data = read_counts(pd.DataFrame({"Date": stamps / pd.Timedelta("1ms"), "cases": COUNTS}))
    np.testing.assert_array_equal(data.dates[np.isfinite(data.values)], MONDAYS.to_numpy("M8[D]"))


def test_a_date_with_its_hour_is_no_unix_time(read, caplog):
    with pytest.raises(ValueError, match="date"):
        read(["date,cases", *(f"{x:%Y%m%d}12,{n}" for x, n in zip(SATURDAYS, COUNTS, strict=True))])
    assert "since 1970" not in caplog.text


@pytest.mark.parametrize(
    ("people", "note"),
    [
        (np.full(SIZE, 1000.0), None),
        (1000.0 + SATURDAYS.year, "A forecast needs the exposure of the last 39 weeks in 2022"),
        (
            np.r_[np.full(SIZE - 3, 1000.0), [np.nan] * 3],
            "No exposure is given for 42 weeks in 2022",
        ),
    ],
)
def test_only_an_exposure_that_had_to_be_guessed_gets_a_note(people, note, caplog):
    table = pd.DataFrame({"date": SATURDAYS, "cases": COUNTS, "population": people})
    both = pd.concat([table.assign(place="North"), table.assign(place="South")])
    read_counts(both, exposure="population", all_places=True)
    notes = [
        x.getMessage().partition(",")[0] for x in caplog.records if "exposure" in x.getMessage()
    ]
    assert notes == ([note] if note else [])
