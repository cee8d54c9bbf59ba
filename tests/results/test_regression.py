"""The regression model on simulated data whose effects are known, and on awkward predictors."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxfts

SEASONS, POINTS = 30, 12
ANGLE = 2 * np.pi * np.arange(POINTS) / POINTS
SHAPES = np.column_stack([np.ones(POINTS), np.cos(ANGLE), np.sin(ANGLE)])
EFFECT = SHAPES @ [0.5, 0.3, -0.2]
MODEL = jaxfts.Model(factors=3)
FALSE_ALARM = 1e-3


def simulate(seed, seasons=SEASONS, count=3):
    """The first predictor has the effect, in units of ten, and the others have none."""
    rng = np.random.default_rng(seed)
    predictors = rng.normal(size=(seasons, count))
    errors = rng.normal(0, [0.3, 0.2, 0.15], (seasons, 3))
    errors[0] /= np.sqrt(1 - 0.5**2)
    for season in range(1, seasons):
        errors[season] += 0.5 * errors[season - 1]
    log_mean = 4 + (errors + np.array([0, 1, 0])) @ SHAPES.T + np.outer(predictors[:, 0], EFFECT)
    mean = np.exp(rng.normal(log_mean, 0.1))
    counts = rng.poisson(rng.gamma(30, mean / 30)).astype(float)
    return jaxfts.Curves(counts, predictors=100 + 10 * predictors)


def fit_all(datas):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
        return jaxfts.fit_many(
            datas, MODEL, chains=2, warmup=300, draws=300, thin=1, progress=False
        )


@pytest.fixture(scope="module")
def fits():
    return fit_all([simulate(seed) for seed in range(24)])


def check_coverage(fits):
    """A two-sided binomial test at each level, with a false-alarm rate of 10⁻³ each."""
    for level in (0.5, 0.8, 0.95):
        bands = [fit.regression_functions(level=level).isel(predictor=0) * 10 for fit in fits]
        hits = sum(bool(((b.band_lower <= EFFECT) & (b.band_upper >= EFFECT)).all()) for b in bands)
        print(f"{level:.0%} bands hold the whole effect in {hits} of {len(fits)} data sets")
        assert stats.binomtest(hits, len(fits), level).pvalue > FALSE_ALARM


def test_a_planted_effect_is_recovered_and_null_ones_shrink(fits):
    """Each bound is over four standard errors: a false alarm has probability under 10⁻³."""
    effects = 10 * np.array([fit.regression_functions()["mean"] for fit in fits])
    np.testing.assert_allclose(effects[:, 0].mean(axis=0), EFFECT, atol=0.08)
    unshrunk = [
        np.linalg.lstsq(
            np.column_stack([np.ones(SEASONS), fit.data.predictors / 10]),
            np.log(fit.data.values + 0.5),
            rcond=None,
        )[0][2:]
        for fit in fits
    ]
    assert np.abs(effects[:, 1:]).mean() < 0.6 * np.abs(unshrunk).mean()


def test_bands_cover_at_their_stated_rate(fits):
    check_coverage(fits)


@pytest.mark.slow
def test_bands_cover_at_their_stated_rate_over_many_data_sets():
    check_coverage(fit_all([simulate(seed) for seed in range(128)]))


def test_identical_predictors_share_the_effect_and_still_forecast():
    data = simulate(0)
    (fit,) = fit_all([data.replace(predictors=data.predictors[:, [0, 0, 1]])])
    effect = 10 * fit.regression_functions()["mean"][:2].sum("predictor")
    np.testing.assert_allclose(effect, EFFECT, atol=0.3)  # four standard errors
    assert np.isfinite(fit.forecast(predictors=[[100, 100, 100]]).draws).all()


def test_more_predictors_than_seasons_give_a_usable_forecast():
    data = simulate(0, seasons=8, count=20)
    (fit,) = fit_all([data.until(8, observed=6)])
    assert np.isfinite(fit.regression_functions().to_array()).all()
    median = fit.forecast().draws.median(["chain", "draw"])
    assert np.abs(np.log(median / data.values[-1, 6:])).mean() < 1


def test_a_constant_predictor_is_refused_by_name():
    data = simulate(0).replace(predictors={"rain": np.arange(SEASONS), "flat": np.ones(SEASONS)})
    with pytest.raises(ValueError, match="flat"):
        jaxfts.fit(data, MODEL)


def test_a_predictor_missing_for_the_forecast_season_is_asked_for(fits):
    with pytest.raises(ValueError, match="predictors="):
        fits[0].forecast()
    with pytest.raises(ValueError, match="missing for 31"):
        fits[0].forecast(predictors=[[100, np.nan, 100]])
    with pytest.raises(ValueError, match="rain"):
        simulate(0).replace(predictors={"rain": [*range(SEASONS - 1), np.nan]})
