"""Verdicts on made-up chains. Independent draws sit so far inside the limits that false alarms are
rarer than 1e-4, and the faults planted here are as far outside."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from jaxfts import ConvergenceWarning
from jaxfts.results import arviz_compat, diagnostics
from jaxfts.results.chain_statistics import rhat_and_ess
from jaxfts.results.fit import assess, warn_if_poor
from tests.results.synthetic import BASIS, POINTS, SEASONS, curves, drifting_apart, fake_fit, fit_of


def noisy_fit(data=None, chains=4, draws=1000, change=lambda beta: beta, **values):
    rng = np.random.default_rng(0)
    data = curves(9) if data is None else data
    places = data.values.shape[:-2]
    defaults = {
        "beta": change(rng.normal(size=(chains, draws, *places, SEASONS, 2))),
        "sigma_eps": rng.uniform(0.1, 0.3, (chains, draws, *places)),
        "sigma_eta": rng.uniform(0.4, 0.6, (chains, draws, 2)),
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


def test_the_nested_limit_has_its_false_alarm_rate_however_slowly_chains_move():
    """Of 20,000 cells 1% should pass it. The bounds are 4.5 standard errors from that."""
    rng = np.random.default_rng(0)
    for movement in (0.01, 1, 10):
        draws = rng.normal(size=(32, 1, 20_000)) + rng.normal(0, movement, (32, 5, 20_000))
        alarms = diagnostics.nested_rhat(draws, 8) > diagnostics.nested_limit(draws, 8, 1, 0.01)
        assert 0.0068 < alarms.mean() < 0.0132


@pytest.mark.parametrize(("chains", "superchains"), [(256, 16), (64, 32)])
def test_the_factors_of_short_chains_disagree_only_if_their_superchains_do(chains, superchains):
    """Each chain hardly moves from its own independent draw, as after a long enough warm-up."""
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.02, (chains, 1, POINTS, 2)) + rng.normal(0, 0.002, (chains, 10, 1, 1))
    options = {"chains": chains, "draws": 10, "settings": {"superchains": superchains}}
    noisy_fit(basis=BASIS + noise, **options).basis_functions()
    with pytest.warns(ConvergenceWarning, match=r"factor 1, 2 \(nested R-hat up to"):
        noisy_fit(basis=BASIS + apart(30 * noise) / 30, **options).basis_functions()


@pytest.mark.smoke
@pytest.mark.parametrize("shape", [(4, 200), (3, 51), (2, 8), (2, 7), (1, 40)])
def test_ranking_all_cells_at_once_gives_arvizs_own_figures(shape):
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(*shape, 3)).cumsum(axis=1)
    unequal = rng.normal(size=(*shape, 1)) * np.arange(1, shape[0] + 1)[:, None, None]
    ties, constant = rng.poisson(2, (*shape, 2)), np.ones((*shape, 1))
    alternating = np.diff(rng.normal(size=(*shape, 20)), axis=1, prepend=0)
    plain = rng.normal(size=(*shape, 400))  # more than one block, and every way for a sum to end
    draws = np.concatenate([walks, unequal, ties, constant, alternating, plain], axis=-1)
    expected = arviz_compat.rhat(draws), arviz_compat.ess(draws)
    np.testing.assert_allclose(rhat_and_ess(draws), expected, rtol=1e-9)


def test_the_next_seasons_noise_hides_no_disagreement():
    fit = noisy_fit(curves(POINTS), change=apart, phi=0.02)
    assert arviz_compat.rhat(fit.forecast().log_mean.values).max() < 1.01
    assert "The chains disagree about the forecast (point" in warning_of(fit)


def test_chains_that_agree_on_the_next_seasons_mean_but_not_its_spread():
    scale = np.random.default_rng(1).uniform(0.4, 0.6, (4, 1000, 2))
    assert assess(noisy_fit(curves(POINTS), sigma_eta=scale)).ok
    scale[0] *= 1.25
    assert "the forecast's spread (point" in warning_of(noisy_fit(curves(POINTS), sigma_eta=scale))


def test_a_spread_has_limits_of_its_own():
    scale = np.random.default_rng(1).normal(0.5, 0.05, (4, 1000, 1))
    scale[0] += 0.025  # R-hat² is about 1 + (3 / 14) × (1 / 2)²
    verdict = assess(noisy_fit(curves(POINTS), sigma_eta=scale))
    assert 1.01 < verdict.rhat < 1.05
    assert "disagree" not in (verdict.problem or "")


def test_a_small_shift_that_all_places_share_shows_in_their_total():
    shift = 0.13 * np.array([-1, -1, 1, 1])[:, None, None, None, None] * [1, 0]
    fit = noisy_fit(curves((9,) * 8), change=lambda beta: beta * [1, 0] + shift)
    table = fit.diagnostics().set_index("quantity")
    assert table.loc["log_mean", "r_hat"].max() < 1.02 < table.loc["total", "r_hat"].min()
    assert "the total over places (point" in warning_of(fit)
    expected = arviz_compat.rhat(fit.forecast().total().log_mean.values)
    np.testing.assert_allclose(table.loc["total", "r_hat"], expected, rtol=1e-6)


def test_later_seasons_are_judged_when_they_are_forecast():
    fit = drifting_apart(curves(9))
    assert assess(fit).ok
    fit.forecast()
    with pytest.warns(ConvergenceWarning, match=r"season 202[45], .*diagnostics\(3\)") as caught:
        fit.forecast(3)
    assert caught[0].filename == __file__
    first, table = fit.diagnostics(), fit.diagnostics(seasons=3)
    pd.testing.assert_frame_equal(table[: len(first)], first)
    assert set(table["at"][len(first) :].str[:11]) == {"season 2024", "season 2025"}
    noisy_fit().forecast(3)


def test_of_many_seasons_a_few_are_judged_and_the_last_is_one():
    rows = noisy_fit(draws=8).diagnostics(200)["at"]
    seasons = rows.str.extract(r"season (\d+)")[0].dropna().astype(int).unique()
    assert (len(seasons), seasons[0], seasons[-1]) == (6, 2024, 2023 + 199)


@pytest.mark.parametrize(("count", "ok"), [(40, True), (80, False)])
def test_over_one_percent_of_divergences_fail_the_verdict(count, ok):
    diverging = np.arange(4000).reshape(4, 1000) < count
    stats = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
    fit = fit_of(replace(noisy_fit()._posterior, sample_stats=stats))
    assert assess(fit).ok == ok
    if not ok:
        assert warning_of(fit).startswith("2.0% of the draws diverged")
