"""Simulation-based calibration of the driver, from its own starting points and with its warm-up."""

import pytest

from jaxfts.studies import FTS, calibrate
from tests.correctness.joint import FALSE_ALARMS, Case


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "replicates"),
    [(Case(seasons=8, points=12), 300), (Case(places=2, predictors=1, basis="known"), 150)],
    ids=str,
)
def test_the_truths_ranks_are_uniform(case, replicates):
    job = case.job()
    method = FTS(job.model, warmup=300, draws=200, thin=4)
    calibration = calibrate(job.curves, method, replicates=replicates, false_alarm=FALSE_ALARMS)
    assert calibration.passed, calibration
