"""Fits that have not converged are named and counted. The posteriors and verdicts are made up."""

from dataclasses import replace

import numpy as np
import pytest

from jaxfts import ConvergenceWarning, Model, hubs
from jaxfts.results.diagnostics import Verdict
from jaxfts.studies.engine.store import Store
from tests.hubs.made_up import COUNT, ROUND, ROUNDS, submit, wandering
from tests.results.synthetic import fake_fit

pytestmark = [
    pytest.mark.usefixtures("_no_plots"),
    pytest.mark.filterwarnings("ignore:The median of"),
]
GOOD = Verdict(1.0, 900.0, None, {})


def poor(**changes):
    """Only its R-hat is at fault, so an ESS would not show it."""
    return Verdict(1.2, 900.0, "The chains disagree.", changes)


@pytest.fixture
def verdicts(monkeypatch):
    """Each fit takes the first that is left."""
    left = []

    def fit(data, model, **_):
        basis = np.linalg.qr(np.vander(np.arange(len(data.points)), 2, increasing=True))[0]
        return fake_fit(data, chains=2, draws=10, basis=basis)

    monkeypatch.setattr("jaxfts.fitting.fit", fit)
    monkeypatch.setattr("jaxfts.hubs.submission.paths.assess", lambda *_: left.pop(0))
    return left


def test_a_submission_warns_once_with_settings_that_cure_every_fit(hub, tmp_path, verdicts):
    verdicts += [poor(draws=2000), GOOD, poor(draws=900, kernel="fast")]
    with pytest.warns(ConvergenceWarning) as caught:
        submission, _ = submit(hub, model=Model(), joint=False, out=tmp_path)
    (warning,) = (each for each in caught if each.category is ConvergenceWarning)
    assert str(warning.message) == (
        f"2 of 3 fits have not converged ({COUNT} in 01, {COUNT} in 03). {COUNT} in 01: The "
        'chains disagree. Run again with `draws=2000` `kernel="fast"`.'
    )
    assert warning.filename.endswith("made_up.py")
    assert repr(submission).endswith("0 problems, 2 of 3 fits not converged>")
    verdicts.append(GOOD)
    assert repr(submit(hub, model=Model(), out=tmp_path)[0]).endswith("0 problems>")


def test_a_backtest_warns_and_counts_and_does_so_again_from_its_folder(hub, tmp_path, verdicts):
    verdicts += [GOOD, poor(max_sweeps=40_000)]
    options = {"rounds": ROUNDS[-2:], "out": tmp_path}
    message = rf"ours has not converged in 1 of 2 rounds \({ROUNDS[-1]}\).*`max_sweeps=40000` and"
    for models in ({"ours": Model(), "plain": wandering}, {"ours": Model()}, {"plain": wandering}):
        with pytest.warns(ConvergenceWarning, match=message) as caught:
            result = hubs.backtest(hub, models, **options)
        assert [each.filename for each in caught] == [__file__]
        runs = result.runs.set_index("model")["converged"]
        assert (runs["ours"].tolist(), runs["plain"].isna().all()) == ([True, False], True)
        assert result.scores()["unconverged"].to_dict() == {"ours": 1, "plain": 0}
        assert result.scores("round")["unconverged"]["ours"].tolist() == [0, 1]
        assert "unconverged" in repr(result)


@pytest.mark.parametrize("ess", [40.0, np.nan, 250.0])
def test_a_stored_round_with_no_verdict_is_judged_by_its_ess(hub, tmp_path, verdicts, caplog, ess):
    def run():
        return hubs.backtest(hub, {"ours": Model()}, rounds=ROUND, out=tmp_path)

    verdicts.append(GOOD)
    assert "unconverged" not in repr(run())
    (record,) = Store(tmp_path).read("ours").values()
    del record.labels["changes"]
    Store(tmp_path).write("ours", replace(record, ess=ess))
    if ess > 100:
        assert run().runs["converged"].isna().all()
        assert "whether ours converged in 1 of 1 rounds, whose least ESS is 250" in caplog.text
    else:
        with pytest.warns(ConvergenceWarning, match="1 of 1 rounds .* longer chains"):
            assert run().runs["converged"].tolist() == [False]
