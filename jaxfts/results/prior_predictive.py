"""Parameters and counts simulated from the prior."""

import numpy as np
import xarray as xr

from jaxfts.assembly import Model
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.assembly.checks import check_fittable
from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.model.schema import Schema
from jaxfts.model.simulation import draw_prior
from jaxfts.results import labels


def simulate_prior(
    data: Curves, model: Model | None = None, *, draws: int = 100, seed: int = 0
) -> xr.Dataset:
    """Draw the parameters from the prior, and `counts` from each draw, for a design like `data`.

    The names and dimensions are those of `Fit.posterior`, with one chain. The data gives the
    shape, exposure, trials and predictors, and the overall level on which the prior is centred.
    """
    model = Model() if model is None else model
    check_fittable(data, model)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    scaling, count = scaling_for(data, model), whole_number("draws", draws, least=1)
    problem = assemble(data, model, scaling)
    drawn, counts = draw_prior(rng, problem, scaling, seasons_of(data), count)
    schema = Schema.of(problem, data)
    chain = {
        name: values.reshape(1, count, *schema.shape(name))
        for name, values in drawn.items()
        if not schema.parameters[name].latent
    }
    cells = ("chain", "draw", *schema.dims("theta")), counts.reshape(1, count, *data.values.shape)
    return labels.as_dataset(chain, schema).assign(counts=cells)
