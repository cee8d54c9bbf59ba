"""What ArviZ needs to compare models: the log-likelihood and replicates of each observed count."""

from typing import Any

from jaxfts.model.observation.predictive import Predictive
from jaxfts.results import arviz_compat
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries import cells


def to_arviz(posterior: Posterior, thin: int, seed: int | None) -> Any:
    """The posterior, with replicates, log-likelihood and data on one dimension of cells."""
    log_likelihood = cells.map_cells(
        posterior, Predictive.log_probability, observed=True, thin=thin
    )
    replicates = cells.draw_counts(posterior, observed=True, thin=thin, seed=seed)
    kept = replicates["draw"].values
    groups = {
        "posterior": posterior.draws.isel(draw=kept),
        "sample_stats": posterior.sample_stats.isel(draw=kept, missing_dims="ignore"),
        "log_likelihood": log_likelihood.to_dataset(),
        "posterior_predictive": replicates.to_dataset(),
        "observed_data": cells.observed_counts(posterior).to_dataset(),
    }
    return arviz_compat.to_inference_data(groups)
