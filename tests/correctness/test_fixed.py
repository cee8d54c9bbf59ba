"""A fixed parameter stays where it is put, and the rest have their conditional given it."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import jaxfts
from jaxfts import Model
from jaxfts.assembly.specification import from_json, to_json
from jaxfts.inference.moves import ridge
from jaxfts.results.fit import assess
from tests.correctness.cases import (
    FIXED,
    OTHER_PRIORS,
    assert_constant,
    assert_same,
    cases,
    float64,  # noqa: F401
    named,
)
from tests.correctness.harness import Step
from tests.correctness.test_density import gaps, oracle_for
from tests.results.synthetic import SEASONS, curves, fake_fit, fit_of

USUAL = {"r": 20, "sigma_eps": 0.1, "phi": 0, "nu": 200}


@cases("all fixed", slow=[f"fixed {name}" for name in FIXED])
def test_the_density_is_the_conditional_given_the_value(name):
    """The oracle's bounds are widened to hold it, and a constant's prior is a constant."""
    case, wide = named(name), {"dispersion_max": 500, "noise_max": 14, "nu_min": 1}
    assert_constant(gaps(case, oracle_for(case, OTHER_PRIORS | wide)))


@pytest.mark.slow
def test_with_no_ridge_only_theta_is_refreshed():
    case = named("all fixed")
    start, moved = case.state.position, Step(case, ridge.update_ridge)().position
    assert_same(moved, start | {"theta": moved["theta"]})
    assert (moved["theta"] != start["theta"]).any()


def test_prior_draws_have_the_values():
    prior = jaxfts.simulate_prior(curves((3, 5)), Model(factors=2, fixed=USUAL), draws=3)
    assert all((prior[name] == value).all() for name, value in USUAL.items())
    assert prior["phi_season"].std() > 0


@pytest.mark.parametrize("names", [["r"], ["sigma_eps", "nu"], list(USUAL)])
def test_constants_are_not_diagnosed(names):
    rng, fixed = np.random.default_rng(0), {name: USUAL[name] for name in names}
    free = {name: rng.uniform(0.3, 0.4, (4, 1000)) for name in ("r", "sigma_eps", "nu")}
    free |= {"beta": rng.normal(size=(4, 1000, SEASONS, 2)), "phi": rng.random((4, 1000, 2))}
    posterior = fake_fit(curves(), **free | fixed)._posterior
    fit = fit_of(replace(posterior, model=Model(factors=2, fixed=fixed)))
    table = fit.diagnostics()
    assert {*USUAL} & {*table["quantity"]} == USUAL.keys() - fixed.keys()
    assert ("overdispersion" in {*table["quantity"]}) == (fixed != USUAL)
    assert np.isfinite([assess(fit).rhat, *table["r_hat"]]).all()


def test_the_values_are_stored_only_if_there_are_any():
    model = Model(fixed=USUAL)
    assert model == from_json(to_json(model)) == pickle.loads(pickle.dumps(model)) != Model()
    assert model == Model(fixed=dict(reversed(USUAL.items())))
    assert "fixed" not in json.loads(to_json(Model(fixed={})))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"mu": 1}}, "choose from r, sigma_eps, phi, nu"),
        ({"fixed": {"phi": 1}}, "above -1 and below 1"),
        ({"fixed": {"phi": [0.1, 0.2]}}, "one number"),
        ({"fixed": {"sigma_eps": 0}}, "above 0"),
        ({"fixed": {"nu": np.inf}}, "below inf"),
        ({"fixed": {"r": np.nan}}, "above 0"),
        ({"fixed": {"r": 5}, "family": "poisson"}, "no r to fix"),
        ({"fixed": "r"}, "must be a dict"),
    ],
)
def test_a_bad_value_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Model(**options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
@pytest.mark.parametrize("kernel", ["fast", "paper", "nuts"])
def test_a_fit_keeps_the_values_through_saving_and_a_warm_start(kernel, tmp_path):
    data = named("one").curves
    settings = {"kernel": kernel, "chains": 2, "warmup": 20, "draws": 20, "progress": False}
    first = jaxfts.fit(data, Model(factors=2, fixed=USUAL), **settings)
    first.save(tmp_path / "fit.nc")
    longer = jaxfts.load(tmp_path / "fit.nc").extend(20, progress=False)
    other = USUAL | {"r": 5000, "phi": 0.5}
    warm = jaxfts.fit(data, Model(factors=2, fixed=other), start=first, **settings)
    for fit, values in (longer, USUAL), (warm, other):
        assert all((fit.posterior[name] == value).all() for name, value in values.items())
        assert fit.posterior["mu"].std("draw").all()
        assert np.isfinite(fit.summary()["r_hat"].astype(float)).all()
        assert np.isfinite(fit.forecast().mean).all()
