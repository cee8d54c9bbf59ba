"""`jaxfts forecast` from end to end, on shapes that other tests compile anyway."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfts
from jaxfts.cli import main
from tests.results.synthetic import fake_fit

COLUMNS = ["season", "point", "date", "mean", "median", "lower", "upper"]
SHORT = "--chains 4 --warmup 200 --draws 200 --thin 1"
PLACES = ["01", "=1+1", "../$up$"]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The cache is a setting of the whole process, and would outlive the test.
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)


def forecast(arguments):
    return main(["forecast", *f"{SHORT} {arguments}".split()])


def files(folder):
    return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}


@pytest.fixture
def table(places_fit):
    """The data of `places_fit` as a long table, with awkward names and a place of zeros."""
    data = places_fit.data
    columns = {
        "region": np.array(PLACES)[:, None, None],
        "date": data.dates,
        "cases": data.values,
        "people": data.exposure,
        "trend": data.predictors[..., :1],
        "rain": data.predictors[..., 1:],
    }
    cells = (cells.ravel() for cells in np.broadcast_arrays(*columns.values()))
    frame = pd.DataFrame(dict(zip(columns, cells, strict=True)))
    quiet = frame[frame["region"] == "01"].assign(region="Quiet", cases=0)
    pd.concat([frame, quiet]).to_csv("cases.csv", index=False)
    return "cases.csv --count cases --exposure people --place-column region --factors 3"


@pytest.mark.smoke
def test_london_gives_what_the_library_gives(london_fit, tmp_path, capsys):
    assert forecast("--out results --level 0.8 --shortest --hub") == 0
    assert set(files(tmp_path / "results")) == {
        *("forecast.csv", "peak.csv", "hub.csv", "forecast.png", "fit.nc")
    }
    written = pd.read_csv("results/forecast.csv")
    expected = london_fit.forecast().summary(0.8, "shortest")
    assert list(written) == COLUMNS
    assert written["date"].iloc[[0, -1]].tolist() == ["1965-04-02", "1965-12-31"]
    np.testing.assert_allclose(written[COLUMNS[3:]], expected[COLUMNS[3:]], atol=1e-3)
    assert jaxfts.load("results/fit.nc").forecast().draws.equals(london_fit.forecast().draws)

    out, err = capsys.readouterr()
    assert "80% interval" in out
    assert "R-hat" in out
    counts = london_fit.data.values[-1]
    assert (
        f"Peak so far in 1965: {np.nanmax(counts):,.0f} at point {np.nanargmax(counts) + 1} " in out
    )
    assert "Peak to come" not in out
    (note,) = (line for line in err.splitlines() if not line.startswith("warning: "))
    assert "for the round of 1965-03-26" in note


def test_a_failure_while_writing_leaves_the_earlier_result(
    london_fit, tmp_path, monkeypatch, capsys
):
    def full_disk(*_):
        raise OSError(28, "No space left on device", "fit.nc")

    monkeypatch.setattr("jaxfts.fitting.fit", lambda *_, **__: london_fit)
    assert forecast("") == 0
    before = files(tmp_path / "forecast")
    monkeypatch.setattr(jaxfts.Fit, "save", full_disk)
    assert forecast("--level 0.5") == 1
    assert capsys.readouterr().err.endswith("error: fit.nc: No space left on device\n")
    assert files(tmp_path / "forecast") == before


def test_places_are_fitted_jointly_and_their_names_stay_text(table):
    chosen = " ".join(f"--place {name}" for name in PLACES)
    assert forecast(f"{table} {chosen} --joint --predictor trend --predictor rain --hub") == 0
    written = pd.read_csv("forecast/forecast.csv", dtype={"place": str})
    assert list(written) == ["place", *COLUMNS]
    assert written.groupby("place")["point"].min().to_dict() == {"01": 6, "'=1+1": 6, "../$up$": 4}
    assert set(pd.read_csv("forecast/hub.csv", dtype=str)["location"]) == set(written["place"])
    total = pd.read_csv("forecast/total.csv").set_index("point")["mean"]
    np.testing.assert_allclose(
        total.loc[6:], written.groupby("point")["mean"].sum().loc[6:], atol=0.01
    )


@pytest.mark.parametrize("named", ["", "--place A --place B --place Nation"])
def test_a_nation_is_not_added_to_its_places(named, monkeypatch, capsys):
    monkeypatch.setattr("jaxfts.fitting.fit", lambda data, *_, **__: fake_fit(data, draws=50))
    monkeypatch.setattr(jaxfts.Fit, "save", lambda _, path: path.touch())
    months = pd.date_range("2020", periods=41, freq="MS", name="date")
    counts = pd.DataFrame(np.random.default_rng(0).poisson(50, (41, 2)), months, ["A", "B"])
    counts.loc["2023-02-01", "A"], counts.loc["2023-05-01", "B"] = 5000, 1
    counts.assign(Nation=counts.sum(axis=1)).to_csv("cases.csv")
    assert forecast(f"cases.csv {named}") == 0
    places = pd.read_csv("forecast/forecast.csv").query("place != 'Nation'")
    total = pd.read_csv("forecast/total.csv")
    np.testing.assert_allclose(total["mean"], places.groupby("point")["mean"].sum(), atol=0.01)
    out, err = capsys.readouterr()
    assert re.search(r"has probably passed.* A +2023 +5,000 +2 ", out, re.DOTALL)
    assert 'add --exclude "B:2023-05-01".' in err


def made_up_fits(datas, model, **_):
    """Stands in for `fit_many`, which would compile the sweep for one more shape."""
    return [
        fake_fit(data, draws=50) if np.nansum(data.values) else ValueError("All counts are zero.")
        for data in datas
    ]


@pytest.mark.parametrize("sampled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_place_that_cannot_be_fitted_is_named_and_the_rest_go_on(
    table, tmp_path, capsys, monkeypatch, sampled
):
    if not sampled:
        monkeypatch.setattr("jaxfts.fitting.fit_many", made_up_fits)
        monkeypatch.setattr(jaxfts.Fit, "save", lambda _, path: path.touch())
    assert forecast(f"{table} --separate --origin 2016-04-15 --seasons 2") == 0
    assert "warning: Quiet is left out" in capsys.readouterr().err
    written = pd.read_csv("forecast/forecast.csv", dtype={"place": str})
    assert written.groupby("place")["date"].agg(["min", "max"]).values.tolist() == 3 * [
        ["2016-05-01", "2017-12-01"]
    ]
    assert len(pd.read_csv("forecast/peak.csv")) == 3 * 2
    fits = {path.name for path in tmp_path.rglob("*.nc")}
    assert fits == {"fit-01.nc", "fit-1-1.nc", "fit-up.nc"}
