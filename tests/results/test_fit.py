import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxfts.results.arviz_compat import arviz
from tests.results.synthetic import curves, fake_fit


# ArviZ 0.23 calls a function in a way that Matplotlib 3.11 deprecates.
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")
@pytest.mark.smoke
def test_arviz_summarises_and_plots_the_fit(london_fit):
    idata = london_fit.idata
    np.testing.assert_array_equal(idata.observed_data["counts"], london_fit.data.values)
    assert idata.sample_stats.sizes["draw"] == 200

    summary = london_fit.summary()
    assert {"r", "sigma_eps", "nu", "phi[1]"} <= set(summary.index)
    assert float(summary.loc["r", "mean"]) == pytest.approx(
        idata.posterior["r"].values.mean(), rel=0.05
    )
    arviz().plot_trace(idata, var_names=["r", "sigma_eps", "nu", "phi"])
    plt.savefig(io.BytesIO(), dpi=20)
    plt.close("all")


def test_a_joint_fit_forecasts_every_place(places_fit):
    forecast = places_fit.forecast(2, predictors=[[8.0, 0.0]])
    assert forecast.draws.shape == (4, 200, 3, 9 + 12)
    # The places' exposures are as 1 : 4 : 20, and their rates are alike.
    share = forecast.quantile(0.5).sum("time")
    np.testing.assert_allclose(np.log(share / share[0]), np.log([1, 4, 20]), atol=0.6)
    assert {"log_mean", "regression"} < set(places_fit.diagnostics()["quantity"])
    assert np.isfinite(places_fit.diagnostics()["r_hat"]).all()


@pytest.mark.smoke
@pytest.mark.parametrize("chains", [2, 20])
def test_the_trace_plot_shows_each_chain_of_the_main_parameters(chains):
    rng = np.random.default_rng(0)
    r, phi = rng.uniform(1, 100, (chains, 30, 2)), rng.uniform(-1, 1, (chains, 30, 2))
    figure = fake_fit(curves((5, 5)), chains=chains, draws=30, r=r, phi=phi).plot(
        "trace", place="B"
    )
    figure.savefig(io.BytesIO(), dpi=20)
    plt.close(figure)
    drawn = {
        axes.get_title("left"): [line.get_ydata() for line in axes.lines] for axes in figure.axes
    }
    assert list(drawn) == [
        *("r", "sigma_eps", "nu", "phi[1]", "phi[2]", "sigma_eta[1]", "sigma_eta[2]")
    ]
    np.testing.assert_array_equal(drawn["r"], r[:8, :, 1])
    np.testing.assert_array_equal(drawn["phi[2]"], phi[:8, :, 1])
