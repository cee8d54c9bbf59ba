"""Simulation studies: seeds, failures and memory."""

import gc
import weakref
from functools import partial

import numpy as np
import pandas as pd
import pytest

from jaxfts.studies import Prediction, run_study, simulate
from tests.studies.toys import climatology, flat


def oracle(data, rng):
    return rng.poisson(20, (500, 4))


def test_a_replicate_depends_on_the_seed_and_its_index_alone():
    few, many = (run_study(flat, oracle, replicates=count, seed=3) for count in (2, 4))
    pd.testing.assert_frame_equal(few.forecasts, many.select(replicate=[0, 1]).forecasts)
    other = run_study(flat, oracle, replicates=4, seed=4)
    truths = [tuple(row) for s in (many, other) for row in s.forecasts.truth.values.reshape(4, 4)]
    assert len(set(truths)) == 8


def test_a_method_cannot_replay_the_generator():
    def cheat(data, rng):
        return Prediction(flat(rng)[0].values[-1, 2:])

    table = run_study(flat, cheat, replicates=5).forecasts
    assert (table["forecast"] != table["truth"]).any()


def test_the_true_distribution_covers_and_its_mean_is_scored_against_the_true_curve():
    """400 cells, each covered with probability near 0.96: a false alarm is rarer than 1 in 10⁴."""
    scores = run_study(flat, oracle, replicates=100).scores().loc["oracle"]
    assert 0.91 < scores.coverage < 0.998
    assert scores.mae < 0.3  # it would be 3.6 against the counts


@pytest.mark.smoke
def test_the_papers_generator_runs():
    study = run_study(partial(simulate, dispersion=1000), ["Mean-FDA", climatology], replicates=2)
    assert study.scores()["cells"].tolist() == [40, 40]
    assert "Mean-FDA" in repr(study)


def test_failures_are_recorded_and_the_rest_go_on():
    calls = []

    def generator(rng):
        calls.append(None)
        if len(calls) == 1:
            raise OverflowError("too large")
        return flat(rng)

    def method(data, rng):
        return {2: np.full((5, 4), np.nan), 3: np.ones((5, 3))}.get(len(calls), np.ones((5, 4)))

    with pytest.warns(RuntimeWarning, match="3 of 5 forecasts failed.*too large"):
        study = run_study(generator, method, replicates=5)
    assert study.failures["replicate"].tolist() == [0, 1, 2]
    for reason, cause in zip(
        study.failures["reason"], ["Overflow", "NaN", "3 points"], strict=True
    ):
        assert cause in reason
    assert study.forecasts["replicate"].unique().tolist() == [3, 4]


def test_a_study_with_no_result_says_why():
    with pytest.warns(RuntimeWarning):
        study = run_study(lambda rng: np.ones(3), oracle, replicates=1)
    with pytest.raises(ValueError, match=r"no finished forecast.*must return \(data, observed\)"):
        study.scores()


def test_data_and_draws_are_dropped_once_scored():
    references, alive = [], []

    def method(data, rng):
        draws = oracle(data, rng).astype(float)
        references.extend([weakref.ref(data), weakref.ref(draws)])
        gc.collect()  # ArviZ 1 leaves its input in a reference cycle
        alive.append(sum(reference() is not None for reference in references))
        return draws

    run_study(flat, method, replicates=5)
    assert alive == [2] * 5


def test_more_replicates_than_could_be_held_are_refused():
    with pytest.raises(MemoryError, match="fewer than `replicates="):
        run_study(simulate, ["Climatology"], replicates=10**12)
