"""Where the progress bar appears."""

import pytest

from jaxfts.sampling import progress


@pytest.mark.parametrize(("in_notebook", "shown"), [(False, True), (True, False)])
def test_a_notebook_without_widgets_gets_no_bar_and_no_warning(in_notebook, shown, monkeypatch):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: in_notebook)
    monkeypatch.setattr("rich.console.Console.is_terminal", True)
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    with progress.progress_bar(True, 10) as bar:
        bar.tick(5)
        assert (bar._shown is not None) == shown
