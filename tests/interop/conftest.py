import numpy as np
import pytest

import jaxfts


@pytest.fixture(scope="package")
def monthly():
    """Fifteen seasons of twelve counts, the last of them open, with one predictor in odd units."""
    rng = np.random.default_rng(0)
    rain = rng.normal(size=(15, 1))
    mean = np.exp(4 + np.sin(np.arange(12) / 2) + 0.5 * rain + rng.normal(0, 0.2, (15, 1)))
    counts = rng.negative_binomial(8, 8 / (8 + mean)).astype(float)
    counts[-1, 5:] = np.nan
    return jaxfts.Curves(counts, predictors=1000 + 300 * rain), jaxfts.Model(factors=2)
