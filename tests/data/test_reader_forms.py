"""The made-up files in `forms/`, each in a form that some agency publishes, and their totals."""

import logging
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxfts import fit, read_counts
from jaxfts.cli import main

FORMS = Path(__file__).with_name("forms")
ILI = {"count": "ILITOTAL"}


@pytest.fixture(autouse=True)
def _notes(caplog):
    caplog.set_level(logging.INFO, "jaxfts")


@pytest.mark.parametrize(
    ("file", "options", "total", "said"),
    [
        ("national_row.csv", {"all_places": True}, 10_157, "Left out 'US', as a total"),
        ("annual_among_monthly.csv", {}, 1_800, "Left out 4 rows"),
        ("cumulative_header.csv", {}, 6_674, "Not read as counts: 'cumulative_cases'"),
        ("cumulative_header.csv", {"cumulative": True}, 6_674, "read 'cumulative_cases'"),
        ("cumulative_header.csv", {"count": "cumulative_cases"}, 547_655, "`cumulative=True`"),
        ("blank_is_zero.csv", {}, 189, "`empty_as_zero=True`"),
        ("blank_is_zero.csv", {"empty_as_zero": True}, 189, "208 counts, 0 missing"),
        (
            "weeks_with_own_dates.csv",
            {},
            8_487,
            "0 missing; the last is week 13 of 2026, 2026-03-29",
        ),
        ("calendar_year_iso_week.csv", {}, 9_026, "0 missing; the last is week 12 of 2022"),
        ("monthly_utc_stamps.csv", {}, 1_661, "42 counts, 0 missing; the last is month 6 of 2023"),
        ("x_for_missing.csv", ILI | {"all_places": True}, 6_889, "'Florida': no counts"),
        ("zero_of_zero.csv", ILI | {"exposure": "TOTAL PATIENTS"}, 6_474, "0 out of 0.*151 counts"),
        ("zero_of_zero.csv", ILI | {"trials": "TOTAL PATIENTS"}, 6_474, "read 'ILITOTAL'.*151 c"),
        ("two_keys.tsv", {"where": {"age_group": "all"}, "place": "North"}, 9_097, "170 counts"),
        ("as_of.csv", {}, 6_902, "latest release up to 2024-03-30"),
        ("kw_codes.csv", {}, 6_719, "iso calendar"),
        ("header_with_number.csv", {"place": "North"}, 6_630, "170 counts"),
        ("week_ranges.csv", {}, 6_695, "170 counts, 0 missing"),
        ("weeks_from_1_january.csv", {}, 13_947, "364 counts, 0 missing"),
        ("one_negative.csv", {"missing": "negative"}, 3_882, "169 counts, 1 missing"),
        ("line_list.csv", {"line_list": "week"}, 600, "600 cases by week"),
        ("line_list_ones.csv", {"line_list": "month"}, 600, "600 cases by month"),
        ("season_of_zeros.csv", {}, 8_059, "may have collapsed"),
    ],
)
def test_each_form_gives_its_total_and_says_what_it_did(file, options, total, said, caplog):
    assert np.nansum(read_counts(FORMS / file, **options).values) == total
    assert re.search(said, caplog.text, re.DOTALL)


def test_a_population_without_years_serves_them_all():
    people = FORMS / "population_no_year.csv"
    curves = read_counts(FORMS / "national_row.csv", all_places=True, exposure=people)
    assert [set(each.ravel()) for each in curves.exposure] == [{5_000_000}, {700_000}]


def test_an_earlier_release():
    table = pd.read_csv(FORMS / "as_of.csv")
    then = table[table["as_of"] == "2024-03-16"].set_index("target_end_date")["observation"]
    curves = read_counts(FORMS / "as_of.csv", as_of="2024-03-20")
    assert curves.values[np.isfinite(curves.values)].tolist() == then.sort_index().tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_a_season_of_zeros_gives_no_absurd_mean():
    curves = read_counts(FORMS / "season_of_zeros.csv")
    table = fit(curves, draws=500).forecast(2).summary()
    assert (table["mean"] <= np.maximum(table["upper"], 1)).all()
    assert table["median"].max() < np.nanmax(curves.values)


class Read(Exception):
    """Carries the data out of the command, in place of a fit."""


@pytest.fixture
def command(monkeypatch, tmp_path, capsys):
    """Run `jaxfts forecast` up to its fit: the total of its data, or else its error."""
    totals = []

    def stop(data, *_, **__):
        totals.append(np.nansum(data.values))
        raise Read

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfts.cli.preparation.configure_process", lambda: None)
    monkeypatch.setattr("jaxfts.fitting.fit", stop)

    def command(file, flags=""):
        main(["forecast", str(FORMS / file), *shlex.split(flags)])
        errors = capsys.readouterr().err
        return totals.pop() if totals else errors

    return command


@pytest.mark.parametrize(
    ("file", "flags", "total"),
    [
        ("two_keys.tsv", "--place North", 9_097),
        ("one_negative.csv", "", 3_882),
        ("line_list.csv", "", 600),
        ("line_list_ones.csv", "", 600),
    ],
)
def test_the_flag_that_an_error_offers_can_be_pasted(command, file, flags, total):
    offer = re.search(r'--[\w-]+ "[^"]+"', command(file, flags))[0]
    assert command(file, f"{flags} {offer}") == total


@pytest.mark.parametrize(
    ("file", "flags", "options"),
    [
        ("cumulative_header.csv", "--count cumulative_cases --cumulative", {}),
        ("as_of.csv", "--as-of 2024-03-16", {"as_of": "2024-03-16"}),
        ("week_ranges.csv", "--exclude 2022-03..2022-06", {"exclude": [("2022-03", "2022-06")]}),
        ("blank_is_zero.csv", "--empty-as-zero --missing 1", {"missing": [1]}),
        ("national_row.csv", "", {"place": "US"}),
    ],
)
def test_flags_do_what_arguments_do(command, file, flags, options):
    assert command(file, flags) == np.nansum(read_counts(FORMS / file, **options).values)
