"""Verdicts on made-up chains. Independent draws sit so far inside the limits that false alarms are
rarer than 1e-4, and the faults planted here are as far outside."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from jaxfts import ConvergenceWarning
from jaxfts.results import arviz_compat, diagnostics
from jaxfts.results.fit import assess, warn_if_poor
from tests.results.synthetic import POINTS, SEASONS, curves, fake_fit


def noisy_fit(data=None, chains=4, draws=1000, change=lambda beta: beta, **values):
    rng = np.random.default_rng(0)
    data = curves(9) if data is None else data
    places = data.values.shape[:-2]
    defaults = {
        "beta": change(rng.normal(size=(chains, draws, *places, SEASONS, 2))),
        "sigma_eps": rng.uniform(0.1, 0.3, (chains, draws, *places)),
    }
    return fake_fit(data, chains=chains, draws=draws, **defaults | values)


def apart(values):
    return values + 3 * (np.arange(len(values)) < len(values) // 2).reshape(-1, 1, 1, 1)


def warning_of(fit):
    with pytest.warns(ConvergenceWarning) as caught:
        warn_if_poor(fit)
    return str(caught[0].message)


@pytest.mark.smoke
def test_the_table_is_arvizs_verdict_on_the_forecast():
    fit = noisy_fit()
    table = fit.diagnostics()
    assert table.groupby("judged")["quantity"].unique().map(set).to_dict() == {
        True: {"log_mean", "overdispersion"},
        False: {"r", "sigma_eps", "phi", "nu"},
    }
    rows, curve = table.query("quantity == 'log_mean'"), fit.forecast().log_mean.to_dataset()
    assert rows["at"].tolist() == ["point 10", "point 11", "point 12"]
    np.testing.assert_allclose(rows["r_hat"], arviz_compat.arviz().rhat(curve)["log_mean"])
    np.testing.assert_allclose(rows["ess_bulk"], arviz_compat.arviz().ess(curve)["log_mean"])
    assert assess(fit).ok


def test_chains_that_disagree_are_told_to_warm_up():
    message = warning_of(noisy_fit(change=apart))
    assert "The chains disagree about the forecast (point" in message
    assert "warmup=2000" in message


def test_slow_chains_are_told_how_many_draws_to_add():
    fit = noisy_fit(change=lambda beta: lfilter([1], [1, -0.9], beta, axis=1))
    verdict = assess(fit)
    assert verdict.changes["draws"] / 1000 * verdict.ess >= 800
    assert f"fit.extend({verdict.changes['draws'] - 1000})" in warning_of(fit)


def test_the_papers_kernel_is_told_to_change():
    assert "kernel='fast'" in warning_of(noisy_fit(change=apart, settings={"kernel": "paper"}))


def test_only_the_total_overdispersion_is_judged():
    total = np.random.default_rng(1).uniform(0.1, 0.2, (4, 1000))
    share = np.array([[0.2], [0.4], [0.6], [0.8]])
    assert assess(noisy_fit(r=1 / (share * total), sigma_eps=((1 - share) * total) ** 0.5)).ok
    assert "the overdispersion" in warning_of(noisy_fit(r=10 * share))


def test_regression_functions_are_judged_even_if_the_next_predictors_are_unknown():
    data = curves(POINTS, predictors=pd.DataFrame({"rain": [0.0, 2, 1, 1]}))
    alpha = apart(np.random.default_rng(1).normal(size=(4, 1000, 1, 2)))
    assert "a predictor's effect (rain, point" in warning_of(noisy_fit(data, alpha=alpha))


def test_one_stuck_place_among_many_is_named():
    def stick(beta):
        beta[:, :, 2] = apart(beta[:, :, 2])
        return beta

    data = curves((10, 11, 10, POINTS, 10, 10))
    assert assess(noisy_fit(data)).ok
    assert "the forecast (C, point" in warning_of(noisy_fit(data, change=stick))


def test_one_chain_is_judged_by_its_halves():
    assert assess(noisy_fit(chains=1, draws=4000)).ok
    drift = np.linspace(0, 5, 4000)[:, None, None]
    assert "two halves" in warning_of(
        noisy_fit(chains=1, draws=4000, change=lambda beta: beta + drift)
    )


@pytest.mark.parametrize(("chains", "draws"), [(1, 1), (4, 3), (1, 7)])
def test_very_few_draws_give_a_warning_and_no_error(chains, draws):
    assert "too few" in warning_of(noisy_fit(chains=chains, draws=draws))


def test_nested_rhat_by_hand():
    # Superchain means 2 and 6 vary by 8; within, chain means vary by 2 and draws by 2.
    draws = np.array([[0.0, 2], [2, 4], [4, 6], [6, 8]])
    assert diagnostics.nested_rhat(draws, 2) == pytest.approx(np.sqrt(1 + 8 / 4))


@pytest.mark.smoke
def test_nested_rhat_matches_arviz():
    if arviz_compat.is_legacy():
        pytest.skip("ArviZ has nested R-hat from 1.0")
    draws = np.random.default_rng(0).normal(size=(12, 9)).cumsum(axis=0)
    ids = np.repeat(range(3), 4)
    expected = arviz_compat.arviz().rhat_nested(draws, superchain_ids=ids, method="identity")
    assert diagnostics.nested_rhat(draws, 3) == pytest.approx(expected)


def test_many_chains_of_one_draw_are_judged_by_nested_rhat():
    options = {"chains": 1024, "draws": 1, "settings": {"superchains": 8}}
    assert assess(noisy_fit(**options)).ok
    assert "nested R-hat" in warning_of(noisy_fit(change=apart, **options))
