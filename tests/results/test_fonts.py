"""Users' words are drawn in a font that has their letters, and never as empty boxes."""

import io

import matplotlib.pyplot as plt
import pytest
from matplotlib import font_manager

from jaxfts.results.plots import fonts
from tests.results.synthetic import curves, fake_fit

# Matplotlib's default font lacks this letter, and the STIX fonts that it ships have it.
HIRAGANA = "の"


@pytest.fixture(autouse=True)
def _only_matplotlibs_fonts(monkeypatch):
    own = [x for x in font_manager.fontManager.ttflist if "mpl-data" in x.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    yield
    plt.close("all")


def drawn(figure):
    """Its texts. A missing letter is a warning while drawing, and so an error here."""
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return " ".join(text.get_text() for text in figure.findobj(fonts.Text))


@pytest.mark.parametrize("what", ["forecast", "panels", "data"])
def test_another_font_draws_what_the_default_lacks(what, caplog):
    names = {"places": ["A", HIRAGANA]} if what == "panels" else {"name": HIRAGANA}
    fit = fake_fit(curves((5, 5) if what == "panels" else 5, **names), draws=20)
    assert HIRAGANA in drawn(fit.plot("data") if what == "data" else fit.forecast().plot())
    assert not caplog.records


def test_letters_that_no_font_has_get_one_note(caplog):
    fit = fake_fit(curves((5, 5), places=["東京", "大阪"]), draws=20)
    assert "<6771><4EAC>" in drawn(fit.forecast().plot())
    (record,) = caplog.records
    assert "No installed font has the letters of '東京'" in record.getMessage()
