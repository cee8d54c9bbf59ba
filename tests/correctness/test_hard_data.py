"""Hard data give finite draws and a usable forecast, or a refusal that says what is needed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfts
from jaxfts.benchmarking.agreement import disagreement
from jaxfts.benchmarking.ours import draws_of
from jaxfts.fitting import iter_fits

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]
SHAPE = SEASONS, POINTS = 22, 53  # London's, which is compiled already


def seasonal(level=50.0, shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    wave = np.sin(2 * np.pi * np.arange(shape[1]) / shape[1])
    mean = level * np.exp(wave + rng.normal(0, 0.3, (shape[0], 1)))
    values = rng.negative_binomial(20, 20 / (20 + mean)).astype(float)
    values[-1, shape[1] // 3 :] = np.nan
    return values


def with_cells(values, where, value):
    values[where] = value
    return values


def forecast_of(values, model=None, **options):
    """Padded to one shape, so that the number of seasons compiles nothing."""
    options = {"chains": 2, "warmup": 250, "draws": 150, "pad_to": SEASONS} | options
    ((_, fit),) = iter_fits([jaxfts.Curves(values)], model, **options)
    assert isinstance(fit, jaxfts.Fit), fit
    assert all(np.isfinite(draws).all() for draws in fit.posterior.values())
    summary = fit.forecast().summary()
    assert np.isfinite(summary[["mean", "median", "lower", "upper"]]).all(axis=None)
    assert ((summary["lower"] <= summary["median"]) & (summary["median"] <= summary["upper"])).all()
    return summary


def outbreaks():
    values, rng = seasonal() * 0, np.random.default_rng(0)
    for season in rng.choice(SEASONS - 1, 9, replace=False):
        start = rng.integers(5, 35)
        values[season, start : start + 12] = rng.poisson(40 * np.hanning(14)[1:-1])
    return values


# Each case, and bounds on its forecast's medians.
HARD = {
    "ninety per cent zeros": (outbreaks(), 0, 5),
    "one spike among zeros": (with_cells(seasonal() * 0, (7, 20), 5000), 0, 0),
    "constant": (seasonal() * 0 + 30, 28, 32),
    "counts near ten million": (seasonal(1e7), 1e6, 1e8),
    "seasons missing in the middle": (with_cells(seasonal(), np.s_[6:14], np.nan), 5, 300),
    "seasons missing at the end": (with_cells(seasonal(), np.s_[15:], np.nan), 5, 300),
    "a point never observed": (with_cells(seasonal(), np.s_[:, 30], np.nan), 5, 300),
    "a late first season": (with_cells(seasonal(), np.s_[0, :48], np.nan), 5, 300),
    "nothing in the last season": (with_cells(seasonal(), -1, np.nan), 5, 300),
    "three seasons": (seasonal()[-3:], 5, 300),
}


@pytest.mark.parametrize(
    ("kernel", "chains"), [("fast", 2), pytest.param("paper", 24, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", HARD)
def test_hard_counts(case, kernel, chains):
    """Where σ_ε is near zero, a whole chain of the paper's kernel is worth about one draw."""
    values, low, high = HARD[case]
    assert forecast_of(values, kernel=kernel, chains=chains)["median"].between(low, high).all()


@pytest.mark.parametrize(("points", "factors"), [(4, None), (12, 11), (365, None)])
@pytest.mark.slow
def test_short_and_long_seasons_and_more_factors_than_the_data_carry(points, factors):
    summary = forecast_of(seasonal(shape=(6, points)), jaxfts.Model(factors=factors), pad_to=None)
    assert summary["median"].between(5, 300).all()


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.integers(4, SEASONS), st.floats(0, 0.8), st.floats(-1, 7), st.integers(0, 1000))
def test_any_length_missingness_and_scale(seasons, missing, log10_level, seed):
    values = seasonal(10**log10_level, (seasons, POINTS), seed)
    values[np.random.default_rng(seed).random(values.shape) < missing] = np.nan
    summary = forecast_of(values, chains=1, warmup=150, draws=100)
    assert summary["median"].max() <= 30 * max(np.nanmax(values), 1)


@pytest.mark.parametrize(
    ("data", "model", "message"),
    [
        (jaxfts.Curves(seasonal() * 0), None, "at least one case"),
        (jaxfts.Curves(seasonal()[:1]), None, "1 season.*at least 3"),
        (jaxfts.Curves(with_cells(seasonal(), np.s_[2:], np.nan)), None, "2 season"),
        (jaxfts.Curves(seasonal(shape=(5, 3))), None, "at least 4 points"),
        (jaxfts.Curves(seasonal(shape=(5, 12))), jaxfts.Model(factors=12), "at most 11"),
        (jaxfts.Curves(seasonal()), jaxfts.Model("binomial"), "trials"),
        (jaxfts.Curves(seasonal()), jaxfts.Model(basis=np.eye(4)), "4 rows"),
        (jaxfts.Curves(seasonal() * 0 + 3), jaxfts.Model("gaussian"), "constant rate"),
        (
            jaxfts.Curves(seasonal(), predictors={"rain": [2.0] * SEASONS}),
            None,
            "'rain' is constant",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_compiling(data, model, message, monkeypatch):
    monkeypatch.delattr("jaxfts.sampling.driver.sample")
    with pytest.raises(ValueError, match=message):
        jaxfts.fit(data, model)


def test_padding_leaves_the_posterior_alone():
    """Twelve seasons, alone and padded to 22. The false-alarm rate is 0.1%."""
    data, found = jaxfts.datasets.london_measles().since(1954), []
    for seed, pad_to in enumerate([None, SEASONS]):
        ((_, fit),) = iter_fits([data], pad_to=pad_to, seed=seed)
        draws = draws_of(fit)
        found.append(np.dstack([draws["r"], fit.posterior["nu"], draws["log_mean"][..., ::6]]))
    gap, limit = disagreement(*found)
    assert gap < limit


def test_texas_after_1981(tycho_dir):
    texas = jaxfts.datasets.texas_measles().since(1980)
    values = np.pad(texas.values, ((0, 0), (0, 1)), constant_values=np.nan)
    assert forecast_of(values)["median"].max() < np.nanmax(values)


@pytest.mark.slow
@pytest.mark.parametrize("week", [0, 7])
def test_one_week_under_reported_everywhere_does_not_bend_a_joint_forecast(week):
    """At either end of what is reported. The bounds are several Monte Carlo errors wide."""
    rng, time = np.random.default_rng(0), np.arange(26) * 2 * np.pi / 26
    shapes = np.array([time**0, np.sin(time), np.cos(time), np.sin(2 * time)])
    weights = [5, 1, 0, 0] + (rng.normal(size=(6, 4)) + rng.normal(size=(16, 6, 4))) * 0.15
    clean = rng.negative_binomial(30, 30 / (30 + np.exp(weights @ shapes))).astype(float)
    clean[:, -1, 8:] = np.nan
    dipped = with_cells(clean.copy(), np.s_[:, -1, week], clean[:, -1, week] // 6)

    def fitted(values, **priors):
        model = jaxfts.Model(factors=4, priors=jaxfts.Priors(**priors))
        fit = jaxfts.fit(jaxfts.Curves(values), model, chains=2, warmup=200, draws=300)
        return fit, fit.forecast().log_mean.mean(["chain", "draw", "place"])

    (_, expected), (fit, found) = fitted(clean), fitted(dipped)
    assert fit.posterior["shock"][..., -1, week].mean() == pytest.approx(-np.log(6), abs=0.25)
    assert abs(found - expected).max() < 0.2
    assert abs(fitted(dipped, shock_b=1e200)[1] - expected).max() > 0.5
