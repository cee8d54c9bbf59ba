"""The last season's summary: as a predictor, in forecasts and under the prior."""

import numpy as np
import pytest

import jaxfts
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.sampling.batches import _by_shape
from jaxfts.terms.seasonal.predictors.carry_over import CarryOver
from jaxfts.terms.seasonal.predictors.held_carry_over import HeldCarryOver
from jaxfts.terms.seasonal.predictors.last_season import LastSeason
from tests.results.synthetic import BASIS, POINTS, curves, fake_fit
from tests.results.test_forecast import coefficients

PARTS = np.repeat(np.arange(3), [6, 5, 1])
FAMILIES = ("negative_binomial", "binomial", "gaussian")


def carry_over(data, model=None):
    model = model or jaxfts.Model()
    return next(iter(assemble(data, model, scaling_for(data, model)).all(LastSeason)), None)


def by_part(cells):
    return np.stack([cells[..., part == PARTS].mean(axis=-1) for part in range(3)], axis=-1)


def following(rough):
    """The next season's predictors, from complete rough values (..., places, seasons, points)."""
    centred = rough - rough.mean(axis=(-2, -1), keepdims=True)
    return by_part(centred - centred.mean(axis=(-3, -2), keepdims=True))[..., -1, :]


@pytest.mark.parametrize("family", FAMILIES)
def test_predictors_are_the_last_seasons_excess_over_what_was_usual_by_then(family):
    rng = np.random.default_rng(0)
    counts, exposure = rng.poisson(30, (2, 5, POINTS)), rng.uniform(1, 3, (2, 5, POINTS))
    history = carry_over(
        jaxfts.Curves(counts, exposure, trials=100), jaxfts.Model(family)
    ).predictors
    assert not history[:, 0].any()
    for i in range(1, 5):
        root = np.sqrt(counts / exposure)[:, :i]
        rough = {
            "negative_binomial": np.log((counts + 0.5) / exposure),
            "binomial": np.log((counts + 0.5) / (100.5 - counts)),
            "gaussian": root / root.std(axis=(1, 2), keepdims=True),
        }[family][:, :i]
        np.testing.assert_allclose(history[:, i], following(rough), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_neither_later_counts_nor_units_change_the_predictors(family):
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((4, 6, POINTS)) < 0.2, np.nan, rng.poisson(20, (4, 6, POINTS)))
    counts[0, :2], counts[1, :2] = np.nan, 0

    def history(values, exposure=1.0):
        return carry_over(
            jaxfts.Curves(values, exposure, trials=200), jaxfts.Model(family)
        ).predictors

    assert np.isfinite(history(counts)).all()
    units = np.broadcast_to(np.array([1e-3, 1, 7, 1e6])[:, None, None], counts.shape)
    np.testing.assert_allclose(history(counts, units), history(counts), atol=2e-6)
    for i in range(6):
        changed = counts * np.where(np.arange(6) < i, 1, 3)[:, None]
        np.testing.assert_array_equal(history(changed)[:, : i + 1], history(counts)[:, : i + 1])


def test_gaps_are_not_read_as_a_low_or_a_high_season():
    values = np.tile(np.round(50 * np.exp(np.sin(np.arange(POINTS) / 2))), (3, 5, 1))
    values[0, 1, :3] = values[1, :4] = values[2, 2, 4:] = values[:, :4, 7] = np.nan
    assert not carry_over(jaxfts.Curves(values)).predictors.any()


def test_it_needs_several_places_and_points_in_a_line():
    assert carry_over(curves((5, 5))) is not None
    assert carry_over(curves((5,))) is None
    assert carry_over(curves((5, 5)), jaxfts.Model(carry_over=False)) is None
    assert carry_over(curves((5, 5), points=np.random.default_rng(0).random((POINTS, 2)))) is None


@pytest.mark.parametrize("observed", [(POINTS, POINTS), (5, 9)])
def test_each_forecast_season_follows_the_counts_reported_or_drawn_before_it(observed):
    effect, data = np.array([[0.5, 0.0], [-0.3, 0.2], [1.0, -0.4]]), curves(observed)
    values = data.values.copy()
    values[:, -1] *= [[2], [3]]
    fit = fake_fit(data.replace(values=values), carry_over=effect, phi=0, sigma_eta=0, draws=3)
    forecast, level = fit.forecast(3), fit._run.scaling.level[:, None]
    drawn, seasons = forecast.draws.values, forecast.draws["season"].values

    last = np.broadcast_to(values[:, -1], (4, 3, 2, POINTS)).copy()
    last[..., POINTS - (seasons == 2023).sum() :] = drawn[..., seasons == 2023]
    known = np.broadcast_to(values[:, :-1], (4, 3, *values[:, :-1].shape))
    for season, before in ((2024, last), (2025, drawn[..., seasons == 2024])):
        found = coefficients(forecast, season) - (level - np.log(50.5)) * BASIS.sum(axis=0)
        known = np.concatenate([known, before[..., None, :]], axis=-2)
        expected = following(np.log(known + 0.5)) @ effect
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_prior_carries_its_own_counts_over():
    """With no other source of variation, each β is the last season's carry-over."""
    data = jaxfts.Curves(np.random.default_rng(1).poisson(50, (2, 4, POINTS)))
    still = jaxfts.Priors(shrinkage_shape=1e12, effect_scale=0.01, season_spread=0.01)
    prior = jaxfts.simulate_prior(data, jaxfts.Model(factors=2, priors=still), draws=20)
    rough = np.log(prior["counts"].values[0] + 0.5)
    excess = np.stack([following(rough[:, :, :i]) for i in range(1, 4)], axis=2)
    expected = excess @ prior["carry_over"].values[0, :, None]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(prior["beta"].values[0, :, :, 1:], expected, atol=1e-3, rtol=1e-3)


def test_independent_seasons_give_no_slope():
    """Centring on later seasons too gave -0.2. Four standard errors: a false alarm in 0.01%."""
    rng, slopes = np.random.default_rng(0), []
    for _ in range(100):
        level = rng.normal(5, 0.5, (12, 6, 1))
        data = jaxfts.Curves(np.round(np.exp(level)) * np.ones(POINTS))
        x, y = carry_over(data).predictors[:, 2:, 0], level[:, 2:, 0] - 5
        slopes.append((x * y).sum() / (x * x).sum())
    assert abs(np.mean(slopes)) < 4 * np.std(slopes) / 10 < 0.08


def reported(history, *weeks):
    values = np.full((len(weeks), history + 1, 52), 9.0)
    values[:, -1][np.arange(52) >= np.array(weeks)[:, None]] = np.nan
    return jaxfts.Curves(values)


@pytest.mark.parametrize(
    ("data", "choice", "kind"),
    [
        (reported(5, 0, 0, 30), True, CarryOver),
        (reported(5, 4, 4), True, CarryOver),
        (reported(5, 5, 5), True, HeldCarryOver),
        (reported(9, 0, 47, 52), True, HeldCarryOver),
        (reported(5, 48, 48), True, CarryOver),
        (reported(10, 25, 25), True, CarryOver),
        (reported(5, 25, 25), "always", CarryOver),
    ],
)
def test_it_is_held_in_mid_season_when_the_history_is_short(data, choice, kind):
    assert type(carry_over(data, jaxfts.Model(carry_over=choice))) is kind


def test_held_and_learned_fits_are_batched_apart():
    datas = [reported(5, 0, 0), reported(5, 9, 9), reported(6, 0, 0), reported(1, 0, 0)]
    assert _by_shape(datas, jaxfts.Model(), pads=True) == [[0, 2], [1], [3]]
