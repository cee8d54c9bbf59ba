import pytest
from matplotlib import pyplot as plt

from jaxfts import hubs
from tests.hubs.made_up import ROUND, ROUNDS, Spy, flat, flusight_like, write


@pytest.fixture(scope="session")
def hub(tmp_path_factory):
    """Shared, so a test that changes a hub makes its own."""
    return flusight_like(tmp_path_factory.mktemp("hub"))


@pytest.fixture(scope="session")
def made(hub, tmp_path_factory):
    """A submission to that hub, and the method that drew its paths."""
    spy, out = Spy(), tmp_path_factory.mktemp("submission")
    return hubs.forecast(hub, ROUND, model_id="team-model", model=spy, out=out), spy


@pytest.fixture(scope="session")
def rivals(tmp_path_factory):
    """A hub with two models. One lacks the first round, and the other some cells of the last."""
    hub = flusight_like(tmp_path_factory.mktemp("rivals"))
    for round in ROUNDS:
        table = flat(round, 1.2)
        if round == ROUNDS[-1]:
            table = table[table["location"] != "02"].drop(10)
        write(hub / f"model-output/hub-narrow/{round}-hub-narrow.parquet", table)
    for round in ROUNDS[1:]:
        write(hub / f"model-output/hub-wide/{round}-hub-wide.csv", flat(round, 3))
    return hub


@pytest.fixture
def _no_plots(monkeypatch):
    """The page of plots takes longer than all the rest of a small submission."""
    monkeypatch.setattr(
        "jaxfts.hubs.submission.plots.review_page", lambda *_: plt.figure(figsize=(0.1, 0.1))
    )
