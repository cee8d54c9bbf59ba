"""The shipped kernel against long NUTS runs, on three data sets with K = 6 and the default priors.

reference.json holds NUTS's 10%, 50% and 90% quantiles of r, σ_ε, ν and the log mean at every
forecast point, with their Monte Carlo errors. The fit's own errors are added to those, and each
data set has a false-alarm rate of 0.1%. If the model or a case changes, write the file again:

    python -m benchmarks.reference --out tests/correctness/reference.json
"""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import jaxfts
from benchmarks.cases import CASES
from jaxfts.benchmarking.agreement import Quantiles, compared, disagreement
from jaxfts.benchmarking.ours import draws_of
from jaxfts.results.arviz_compat import ess, rhat

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text(encoding="utf-8"))
LEAST_ESS = 400  # of the forecast, so that agreement cannot come from wide errors
THIN = {"low-counts": 2}  # by default its ESS is only about 600


@cache
def fitted(case, **priors):
    data, model = CASES[case]()
    model = replace(model, priors=jaxfts.Priors(**priors))
    return jaxfts.fit(data, model, thin=THIN.get(case, 1), progress=False)


def gap_and_limit(case, fit):
    stored = Quantiles(*(np.array(REFERENCE[case][name]) for name in Quantiles._fields))
    return disagreement(stored, compared(draws_of(fit)))


@pytest.mark.parametrize("case", REFERENCE)
def test_the_fit_agrees_with_nuts(case, request):
    if case == "texas":
        request.getfixturevalue("tycho_dir")
    gap, limit = gap_and_limit(case, fitted(case))
    assert gap < limit
    assert ess(fitted(case).forecast().log_mean.values).min() > LEAST_ESS


@pytest.mark.parametrize("case", REFERENCE)
def test_the_stored_runs_can_be_trusted(case):
    run = REFERENCE[case]
    assert run["forecast_ess"] > 1000
    assert run["rhat"] < 1.05
    assert run["divergences"] < 0.01 * run["draws"]


@pytest.mark.parametrize("priors", [{"dispersion_scale": 100}, {"phi_a": 2, "phi_b": 5}], ids=str)
def test_a_wrong_prior_is_caught(priors):
    gap, limit = gap_and_limit("london", fitted("london", **priors))
    assert gap > limit


@pytest.mark.usefixtures("tycho_dir")
def test_every_forecast_week_of_texas_converges_with_the_defaults():
    log_mean = fitted("texas").forecast().log_mean.values
    assert log_mean.shape[-1] == 43
    assert rhat(log_mean).max() < 1.01


@pytest.mark.usefixtures("tycho_dir")
def test_the_persistence_of_texas_leaves_its_starting_rotation():
    """From a third sampler. A chain that keeps its first rotation gives -0.1, 0.68 and -0.19."""
    phi = fitted("texas").posterior["phi"].values.mean(axis=(0, 1))
    assert phi[:3] == pytest.approx([-0.26, 0.70, 0.15], abs=0.06)
