"""A row's verdicts, on draws whose distribution is known. Each has a false-alarm rate of 0.1%."""

import numpy as np
import pytest

from jaxfts.benchmarking.agreement import disagreement
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.benchmarking.table import row_of


def run(log_mean, seconds=1.0, **others):
    return Measurement({"log_mean": log_mean, **others}, seconds)


def test_agreement_allows_for_autocorrelation(chains):
    """Ten comparisons: a false-alarm rate of 1%."""
    for seed in range(10):
        gap, limit = disagreement(chains(seed), chains(100 + seed, correlation=0.9))
        assert gap < limit


@pytest.mark.parametrize(
    ("shift", "scale", "verdict"),
    [(0, 1, "agrees"), ([0, 0.25, 0], 1, "DISAGREES"), (0, 1.3, "DISAGREES")],
)
def test_a_shift_or_a_wrong_spread_is_a_disagreement(chains, shift, scale, verdict):
    row = row_of(run(chains(1) * scale + shift), run(chains(0)))
    assert (row["status"], row["agreement"]) == ("converged", verdict)
    assert ("standard errors" in row["note"]) == (verdict == "DISAGREES")


def test_a_scalar_counts_if_both_have_it_and_the_model_does_not_fix_it(chains):
    r = chains(2)[..., 0]
    theirs = run(chains(1), r=r + 1)
    references = run(chains(0), r=r), run(chains(0)), run(chains(0), r=0 * r)
    verdicts = [row_of(theirs, each)["agreement"] for each in references]
    assert verdicts == ["DISAGREES", "agrees", "agrees"]


def test_the_speedup_counts_effective_draws_and_time(chains):
    """A correlation of 1/2 leaves a third of the draws. The tolerance is over four errors."""
    row = row_of(run(chains(1, correlation=0.5), seconds=10), run(chains(0), seconds=2))
    assert row["speedup"] == pytest.approx(15, rel=0.45)


def test_no_verdict_rests_on_an_unconverged_run(chains):
    good = run(chains(0))
    for values in chains(1, correlation=0.995), chains(1) + np.c_[[0, 2]][..., None], 0 * chains(1):
        row = row_of(run(values), good)
        assert (row["status"], row["agreement"]) == ("unconverged", "cannot tell")
        assert "rough" in row["note"]
        assert row_of(good, run(values))["agreement"] == "cannot tell"


def test_one_divergence_is_marked(chains):
    diverging = np.arange(4000).reshape(2, 2000) == 7
    row = row_of(run(chains(1), diverging=diverging), run(chains(0)))
    assert (row["status"], row["divergences"]) == ("divergent", 1)
