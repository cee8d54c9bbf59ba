"""A model with no season, with a user's random walk and prior, gives a whole ``Fit``."""

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import jaxfts
from tests import outside

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")]

STEP, POINTS, KNOWN = 0.12, 120, 100
MODEL = jaxfts.Model(terms=[outside.RandomWalk()], priors={"r": dist.Gamma(20.0, 0.1)})
SHORT = {"chains": 2, "warmup": 300, "draws": 1000, "thin": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    values = rng.poisson(2000 * np.exp(np.cumsum(rng.normal(0, STEP, POINTS)))) * 1.0
    values[KNOWN:] = np.nan
    return jaxfts.fit(jaxfts.Curves(values[None]), MODEL, **SHORT)


def test_the_walk_goes_on_through_the_end_of_the_season(fit):
    """Each step ahead is N(0, step²). The false-alarm rate is about 0.1%."""
    step = fit.posterior["step"].values
    assert abs(step.mean() - STEP) < 4 * step.std() < 0.07
    steps = np.diff(fit.forecast(2).log_mean.values)[..., -POINTS - 10 :] / step[..., None]
    assert stats.kstest(steps.ravel(), "norm").pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_its_results_are_there_or_say_why_not(fit):
    assert {"step", "level", "r"} <= set(fit.summary().index)
    assert "term" in set(fit.diagnostics()["quantity"])
    expected = fit.expected_counts()["mean"].values[0, :KNOWN]
    np.testing.assert_allclose(expected, fit.data.values[0, :KNOWN], rtol=0.2)
    assert fit.to_arviz().log_likelihood["counts"].shape[-1] == KNOWN
    for what in "data", "expected", "check", "trace":
        plt.close(fit.plot(what))
    plt.close(figure := fit.plot("parts"))
    assert [axes.get_title("left") for axes in figure.axes[1:]] == ["Level", "Added terms"]
    for call in fit.basis_functions, fit.coefficients, fit.covariance, fit.season_effects, fit.plot:
        with pytest.raises(ValueError, match="no seasonal term"):
            call()


def test_it_is_saved_and_goes_on(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    bare = jaxfts.load(path)
    xr.testing.assert_identical(bare.posterior, fit.posterior)
    with pytest.raises(ValueError, match=r"RandomWalk.*model=model"):
        bare.forecast(2)
    bare.save(path)
    whole = jaxfts.load(path, model=MODEL)
    xr.testing.assert_identical(whole.forecast(2).draws, fit.forecast(2).draws)
    assert whole.extend(5, progress=False).posterior.sizes["draw"] == 1005
    warm = jaxfts.fit(fit.data, MODEL, start=fit, **SHORT | {"warmup": 0})
    assert abs(warm.posterior["step"][:, 0] - STEP).max() < 0.07
    with pytest.raises(ValueError, match="not the one that was fitted"):
        jaxfts.load(path, model=jaxfts.Model(terms=MODEL.terms, priors={"r": dist.Gamma(2.0, 0.1)}))
