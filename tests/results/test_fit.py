import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxfts.results.arviz_compat import arviz, is_legacy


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
    arviz().plot_trace(
        idata, var_names=["r", "phi"], **{} if is_legacy() else {"backend": "matplotlib"}
    )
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
