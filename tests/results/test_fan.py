import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxfts.results.plots import fan
from tests.results.synthetic import POINTS, curves, fake_fit, weekly_dates


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_the_chart_shows_the_reports_the_forecast_and_the_outcome():
    forecast = fake_fit(curves(5, name=r"$\oops$"), draws=100).forecast()
    figure = forecast.plot(truth=curves(9, level=70.0), level=0.9)
    lines, table = render(figure), forecast.summary(0.9)

    assert figure.axes[0].get_title("left") == r"$\oops$: forecast for 2023"
    assert lines["observed"].get_xydata().tolist() == [[point, 50] for point in range(1, 6)]
    np.testing.assert_array_equal(lines["median"].get_xydata(), table[["point", "median"]])
    assert np.flatnonzero(lines["outcome"].get_ydata() == 70).tolist() == [5, 6, 7, 8]
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*table["lower"], *table["upper"]}
    assert sum(bar.get_height() for bar in figure.axes[1].patches) == pytest.approx(1)


def test_places_get_small_multiples_or_one_chart():
    data = curves((3, 6, POINTS), places=["A", r"$\b$", "C"], dates=weekly_dates())
    forecast = fake_fit(data, draws=20).forecast()
    figure = forecast.plot(truth=data)
    render(figure)
    assert [axes.get_title("left") for axes in figure.axes] == list(data.places)
    assert forecast.plot("C").axes[0].get_title("left") == "C: forecast for 2023"


def test_too_many_places_give_the_largest_and_say_so(monkeypatch):
    monkeypatch.setattr(fan, "MAX_PANELS", 2)
    beta = np.array([1.0, 0, 2])[:, None, None] * [1, 0]
    figure = fake_fit(curves((3, 3, 3)), beta=beta, draws=20).forecast().plot()
    assert [axes.get_title("left") for axes in figure.axes] == ["C", "A"]
    assert "the 2 largest of 3 places" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("observed", "seasons", "values"),
    [
        (POINTS - 1, 1, {}),
        (0, 2, {"beta": [-90, 0], "phi": 1}),
        (POINTS, 1, {"sigma_eta": 9, "nu": 2}),
    ],
    ids=["one point left", "all zeros", "long tails"],
)
def test_awkward_forecasts_draw_without_a_warning(observed, seasons, values):
    forecast = fake_fit(curves(observed), draws=100, **values).forecast(seasons)
    figure = forecast.plot()
    render(figure)
    assert figure.axes[0].get_ylim()[1] <= 1.2 * max(forecast.summary()["upper"].max(), 50)
