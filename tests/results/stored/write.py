"""Write tiny fits in today's format, once for each format: python -m tests.results.stored.write

A released format's file is never rewritten. It is the proof that later releases still read it.
"""

import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist

import jaxfts
from jaxfts.results.storage import FORMAT_VERSION
from tests import outside

values = np.tile([4.0, 9, 25, 40, 31, 14, 6, 3], (4, 1)) + np.arange(4)[:, None]
data = jaxfts.Curves(
    values,
    exposure=[1000, 1010, 1020, 1030],
    seasons=range(2001, 2005),
    dates=np.datetime64("2001-01-06") + 7 * np.arange(32).reshape(4, 8),
    name="Stored",
).until(2004, observed=3)

grown = np.round(values * np.array([[1, 3, 2, 5], [4, 1, 6, 2]])[..., None])
days = np.datetime64("2001-01-06") + np.arange(32).reshape(4, 8)
places = jaxfts.Curves(
    grown, places=["East", "West"], predictors=[[0.0], [1], [3], [2]], dates=days
)

# A file with neither a term nor a family's class would be in format 2.
models = {
    "fit": jaxfts.Model(jaxfts.families.ZeroInflatedNegativeBinomial(), 2),
    "places": jaxfts.Model(factors=2).add(jaxfts.terms.DayOfWeek()),
}

models["own"] = jaxfts.Model(
    terms=[jaxfts.terms.MeanSeason(), outside.RandomWalk(), outside.Holiday()],
    priors={"r": dist.Gamma(4.0, 0.1)},
)

models["surveillance"] = jaxfts.Model.surveillance()
short = jaxfts.Curves(grown, places=["East", "West"]).until(4, observed=3)

for name, curves in {"fit": data, "places": places, "own": data, "surveillance": short}.items():
    if (path := Path(__file__).with_name(f"{name}-v{FORMAT_VERSION}.nc")).exists():
        continue
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
        fit = jaxfts.fit(
            curves, models[name], chains=2, warmup=200, draws=10 if curves is short else 20
        )
    fit.save(path)
