"""Other orders, drifting effects and stochastic volatility, against ``log_joint``.

Their own steps are checked here, and so is each shared step that they reach.
"""

import inspect

import numpy as np
import pytest

from jaxfts.inference.moves import observation
from jaxfts.model.parameters.priors import Constant
from jaxfts.terms.seasonal.predictors import drift
from jaxfts.terms.seasonal.weights import series
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.season_effect import SeasonEffect
from jaxfts.terms.temporal import noise_moves as moves_of_h
from jaxfts.terms.temporal import stochastic_volatility
from tests.correctness import test_charts as charts
from tests.correctness import test_conditionals as gibbs
from tests.correctness import test_moves as moves
from tests.correctness import test_trend as terms
from tests.correctness.cases import (
    assert_close,
    assert_same,
    cases,
    float64,  # noqa: F401
    named,
)
from tests.correctness.harness import REFUSE, Step, spy_on_slice, with_element
from tests.correctness.test_conditionals import assert_slice, update_of

ALL, KNOWN, TREND = "options", "options, known basis", "options with a trend"
NORMAL = "options, normal"


@cases(ALL, slow=[KNOWN])
def test_partial_autocorrelations(name):
    """The known basis's case fixes the first."""
    case = named(name)
    for term in case.problem.all(Autoregression | SeasonEffect):

        def update(noise, state, problem, term=term):
            return series.Series.update(problem.one(type(term)), noise, state, problem)

        out = Step(case, update, {(series, "slice_step"): spy_on_slice})()
        x, calls = case.state.position, list(out.seen["slice_step"])
        if not isinstance(term.prior, Constant):
            x = assert_slice(calls.pop(0), case.log_augmented, x, term.persistence, logged=False)
        assert len(calls) == term.order - 1
        for row, call in enumerate(calls):

            def with_row(y, x=x, row=row, key=term.later_lags):
                return with_element(x, key, row, y["row"])

            given = {"row": x[term.later_lags][row]}
            x = with_row(
                assert_slice(call, lambda y: case.log_augmented(with_row(y)), given, "row", False)
            )
        assert_same(out.position, x)


@cases(ALL)
def test_the_drifts_persistence_and_scales(name):
    """A scale that takes its drift along gains a Jacobian of its ratio for each value."""
    case = named(name)
    spies = {(module, "slice_step"): spy_on_slice for module in (series, drift)}
    out, target = Step(case, update_of(drift.Drift), spies)(), case.log_augmented
    first, second, *carried = out.seen["slice_step"]
    x = assert_slice(first, target, case.state.position, "phi_drift", logged=False)
    x = assert_slice(second, target, x, "drift_ratio")
    assert len(carried) == len(x["drift"])
    for row, (_, new, gain) in enumerate(carried):
        before = x
        for key in "drift", "drift_ratio":
            x = with_element(x, key, row, x[key][row] * np.exp(new))
        assert_close(gain, target(x) - target(before) + (case.live("drift")[row].sum() + 1) * new)
    assert_same(out.position, x)


@cases(ALL)
def test_the_noise_volatilitys_slice_steps(name):
    case, spies = named(name), {(stochastic_volatility, "slice_step"): spy_on_slice}
    out = Step(case, update_of(stochastic_volatility.NoiseVolatility), spies)()
    first, (old, new, gain), last = out.seen["slice_step"]
    x = assert_slice(first, case.log_joint, case.state.position, "sigma_noise")

    def density(free):
        phi = np.tanh(free / 2)
        return case.log_joint(x | {"phi_noise": phi}) + np.log1p(-(phi**2))

    assert_close(np.tanh(old / 2), x["phi_noise"])
    assert_close(gain, density(new) - density(old))
    x = x | {"phi_noise": np.tanh(new / 2)}

    def recentred(y):
        fall = np.log(y["sigma_eps"] / x["sigma_eps"])[:, None] * case.live("noise_volatility")
        return y | {"noise_volatility": x["noise_volatility"] - fall}

    moved = assert_slice(last, lambda y: case.log_joint(recentred(y)), x, "sigma_eps")
    assert_same(out.position, recentred(moved))


@cases(slow=[ALL, KNOWN, NORMAL])
def test_the_noise_volatility_with_theta_carried(name):

    def move(noise, state, problem):
        term = problem.one(stochastic_volatility.NoiseVolatility)
        return moves_of_h.move_noise_volatility(noise, state, problem, term)

    step = Step(named(name), move)
    seasons = sorted(np.argwhere(step.case.live("noise_volatility")), key=lambda x: x[1] % 2)
    walks = {"_step_seasons": list(map(tuple, seasons)), "_step_hyperparameters": [0, 1]}
    for walk, sites in walks.items():
        size, side = f"{walk}.normal", f"{walk}.uniform"
        opposite = {size: -step.noise(size), side: 1 - step.noise(side)}
        others = {f"{other}.uniform2": REFUSE for other in walks.keys() - {walk}}
        proposal = moves.random_walk(step, lambda *_, opposite=opposite: opposite)
        moves.assert_walk(step, f"{walk}.uniform2", sites, others, proposal)

    # The second walk goes on from the first just as it would from a position that was given.
    between = step(None, {"_step_hyperparameters.uniform2": REFUSE}).position
    joined, apart = step(), step(between, {"_step_seasons.uniform2": REFUSE})
    assert_same(joined.position, apart.position)
    assert_close(np.log(joined.info["noise_prior"]), np.log(apart.info["noise_prior"]))


@cases(slow=[NORMAL])
def test_theta_in_the_gaps(name):
    case = named(name)
    step, gaps = Step(case, observation.update_theta), case.problem.data.observed == 0
    gibbs.assert_normal_cells(step, case.log_joint, {}, "update_theta.normal", gaps, np.asarray)


SHARED = {
    ALL: [
        gibbs.test_theta,
        gibbs.test_theta_in_a_random_part,
        gibbs.test_noise_scale,
        gibbs.test_degrees_of_freedom_and_tail_weights,
        gibbs.test_the_place_means_scales,
        gibbs.test_gamma_processes,
        gibbs.test_coefficients,
        moves.test_ridge,
        moves.test_seasons,
        moves.test_noncentred,
        moves.test_rotation,
        moves.test_order,
        moves.test_the_basis_with_theta_shifted,
        charts.test_a_positions_coordinates_lead_back_to_it,
        charts.test_each_weight_is_a_log_jacobian,
    ],
    KNOWN: [gibbs.test_coefficients, moves.test_seasons],
    TREND: [terms.test_a_stack, terms.test_covariates],
    "no autoregression": [gibbs.test_coefficients],
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "check"), [(k, x) for k, own in SHARED.items() for x in own])
def test_a_shared_step(name, check, monkeypatch):
    check(name, *[monkeypatch][: "monkeypatch" in inspect.signature(check).parameters])
