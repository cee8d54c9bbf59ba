import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxfts import Curves, datasets

ONES = np.ones((3, 4))
MONTHS = np.arange("2001-01", "2004-01", 3, dtype="M8[M]").astype("M8[D]").reshape(3, 4)


def with_cell(value, base=ONES):
    array = np.array(base)
    array[..., 1, 2] = value
    return array


@pytest.fixture
def full():
    values = np.arange(24.0).reshape(2, 3, 4)
    values[1, 2, 3] = np.nan
    return Curves(
        values,
        [[1, 2, 3], [4, 5, 6]],
        points=[0, 1, 3, 7.5],
        seasons=["2001/02", "2002/03", "2003/04"],
        places=["01", "=Süd"],
        predictors={"rain": [1, 2, 4], "sun": [[0, 1, 0], [1, 1, 0]]},
        trials=values + 1,
        dates=MONTHS,
        name="all of it",
    )


def assert_same(one, other):
    assert vars(one).keys() == vars(other).keys()
    for key, value in vars(one).items():
        np.testing.assert_equal(getattr(other, key), value, err_msg=key)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": with_cell(-1)}, r"values\[1, 2\] \(season 2, point 3\) is -1.0.*negative"),
        ({"values": with_cell(0.5)}, r"values\[1, 2\].*whole"),
        ({"values": with_cell(np.inf)}, r"values\[1, 2\].*finite"),
        ({"values": with_cell(-1, [ONES] * 2), "places": ["a", "b"]}, "place 'a'.*2 cells"),
        ({"values": [1, 2, 3]}, r"shape \(3,\)"),
        ({"values": np.ones((0, 4))}, "not empty"),
        ({"values": [[1, 2], [3]]}, "rectangular"),
        ({"values": [["a", "b"]]}, "values must be"),
        ({"exposure": [1, 2, 3, 4]}, r"exposure has shape \(4,\)"),
        ({"exposure": with_cell(0)}, r"exposure\[1, 2\].*positive"),
        ({"exposure": with_cell(np.inf)}, r"exposure\[1, 2\].*finite"),
        ({"exposure": with_cell(np.nan)}, r"exposure\[1, 2\].*observed count needs"),
        ({"values": np.ones((3, 3, 3)), "exposure": np.ones((3, 3))}, "could be places by"),
        ({"trials": with_cell(0)}, r"trials\[1, 2\].*needs a trial"),
        ({"trials": with_cell(np.nan)}, r"trials\[1, 2\].*needs a trial"),
        ({"values": with_cell(5), "trials": 4}, r"values\[1, 2\].*exceed"),
        ({"points": [1, 2, 2, 3]}, r"points\[2\]"),
        ({"points": [1, 2, np.nan, 3]}, r"points\[2\]"),
        ({"points": [[0, 0], [0, 1], [0, 0], [1, 1]]}, "twice"),
        ({"seasons": [1990, 1991, 1993]}, "1993 follows 1991"),
        ({"seasons": [1992, 1991, 1990]}, "1991 follows 1992"),
        ({"seasons": ["a", "b", "a"]}, "'a' twice"),
        ({"seasons": [1, 2]}, "3 seasons"),
        ({"places": ["a"]}, "name="),
        ({"predictors": {"rain": [1, 2, np.nan]}}, "'rain' is nan in season 3"),
        ({"predictors": [1, 2]}, "the one to forecast included"),
        ({"predictors": pd.DataFrame({"x": [1, 2]}, index=[1, 2])}, "'x' is nan in season 3"),
        ({"dates": MONTHS[::-1]}, r"dates\[1, 0\]"),
        ({"dates": ONES}, "dates must be dates"),
        ({"dates": with_cell("NaT", MONTHS)}, r"values\[1, 2\].*NaT"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Curves(**{"values": ONES} | arguments)


def test_one_dimensional_exposure_is_per_season_even_on_a_square():
    assert Curves(np.ones((2, 2)), [1, 5]).exposure.tolist() == [[1, 1], [5, 5]]


def test_unknown_exposure_of_an_unobserved_cell_is_carried_forward(caplog):
    exposure = with_cell(np.nan, np.arange(1.0, 13).reshape(3, 4))
    assert Curves(with_cell(np.nan), exposure).exposure[1].tolist() == [5, 6, 6, 8]
    assert "carried" in caplog.text


def test_masked_and_pandas_missing_values_are_unobserved():
    masked = np.ma.masked_equal(with_cell(-9), -9)
    nullable = pd.DataFrame(with_cell(np.nan)).astype("Int64")
    for values in (masked, nullable):
        np.testing.assert_equal(Curves(values).values, with_cell(np.nan))


def test_labelled_predictors_are_aligned_by_season():
    frame = pd.DataFrame({"rain": [3, 9, 1, 2]}, index=[1992, 1989, 1990, 1991])
    curves = Curves(ONES, seasons=range(1990, 1993), predictors=frame)
    assert curves.predictors[:, 0].tolist() == [1, 2, 3]


def test_curves_are_immutable_and_own_their_arrays():
    values = np.ones((3, 4))
    curves = pickle.loads(pickle.dumps(Curves(values)))
    values[0, 0] = 7
    assert curves.values[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        curves.values[0, 0] = 2
    with pytest.raises(AttributeError):
        curves.name = "other"


def test_until_hides_counts_and_keeps_what_was_known(full):
    cut = full.until(2002, observed=1)
    np.testing.assert_equal(cut.values[0], [[0, 1, 2, 3], [4, np.nan, np.nan, np.nan]])
    for key in ("exposure", "trials", "predictors", "dates"):
        np.testing.assert_equal(getattr(cut, key), getattr(full, key)[..., :2, :])
    assert np.isnan(full.until("2002/03", observed=0).values[:, -1]).all()
    with pytest.raises(ValueError, match="0 to 4"):
        full.until(2002, observed=-1)
    with pytest.raises(ValueError, match="no season 1999"):
        full.until(1999)


def test_places_and_seasons_are_selected_with_all_their_arrays(full):
    one = full.since("2002/03").select(["=Süd", "01"]).place("=süd")
    assert (one.name, one.places, one.predictor_names) == ("=Süd", None, ("rain", "sun"))
    assert one.exposure[:, 0].tolist() == [5, 6]
    assert one.predictors.tolist() == [[2, 1], [4, 0]]
    with pytest.raises(ValueError, match="Choose from: 01"):
        full.place("02")


@pytest.mark.smoke
def test_netcdf_loses_nothing(full, tmp_path):
    surface = Curves(ONES, points=[[0, 0], [0, 1], [1, 0], [1, 1]])
    for curves in (full, surface, datasets.london_measles()):
        curves.to_dataset().to_netcdf(tmp_path / "curves.nc", engine="h5netcdf")
        stored = xr.load_dataset(tmp_path / "curves.nc", engine="h5netcdf")
        assert_same(curves, Curves.from_dataset(stored))


def test_curves_at_different_points_share_their_union():
    curves = Curves.from_points([[2, 1], [], [2, 3.5]], [[5, 4], [], [6, 7]], [1, 2, [3, 4]])
    assert curves.points.tolist() == [1, 2, 3.5]
    np.testing.assert_equal(curves.values, [[4, 5, np.nan], [np.nan] * 3, [np.nan, 6, 7]])
    assert curves.exposure[2, 1:].tolist() == [3, 4]
    with pytest.raises(ValueError, match=r"points\[0\] has the same point twice"):
        Curves.from_points([[1, 1]], [[1, 2]])
    with pytest.raises(ValueError, match=r"values\[0\] has shape"):
        Curves.from_points([[1, 2]], [[1]])
