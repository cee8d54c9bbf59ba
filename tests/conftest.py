"""Fixtures shared by the whole suite. Each compiled shape costs seconds, so fits are shared."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxfts

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def tycho_dir():
    folder = os.environ.get("JAXFTS_DATA_DIR", "")
    if not folder or not list(Path(folder).glob("MEASLES_Cases_*.csv")):
        pytest.skip("needs the Project Tycho files: set JAXFTS_DATA_DIR to a folder with them")
    return Path(folder)


@pytest.fixture(scope="session")
def flusight():
    folder = Path(os.environ.get("JAXFTS_DATA_DIR", ""), "flusight")
    if not (folder / "hub-config").is_dir():
        pytest.skip("needs a copy of the FluSight hub: put one in JAXFTS_DATA_DIR, as flusight")
    return folder


def short_fit(data, model=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
        return jaxfts.fit(data, model, chains=4, warmup=200, draws=200, thin=1, progress=False)


@pytest.fixture(scope="session")
def london_fit():
    return short_fit(jaxfts.datasets.london_measles())


@pytest.fixture(scope="session")
def places_fit():
    """Three places, eight monthly seasons and two predictors; the last place reports late."""
    rng = np.random.default_rng(0)
    shape = np.cos(2 * np.pi * (np.arange(12) - 7) / 12)
    exposure = np.array([1e5, 4e5, 2e6])[:, None, None] * np.ones((3, 8, 12))
    log_rate = -8 + shape + rng.normal(0, 0.4, (8, 1)) + rng.normal(0, 0.2, (3, 8, 1))
    values = rng.negative_binomial(20, 20 / (20 + exposure * np.exp(log_rate))).astype(float)
    values[:2, -1, 5:] = np.nan
    values[2, -1, 3:] = np.nan
    data = jaxfts.Curves(
        values,
        exposure,
        seasons=range(2010, 2018),
        places=["01", "North", "South"],
        predictors=pd.DataFrame({"trend": np.arange(8.0), "rain": rng.normal(size=8)}),
        dates=np.arange("2010-01", "2018-01", dtype="M8[M]").astype("M8[D]").reshape(8, 12),
    )
    return short_fit(data, jaxfts.Model(factors=3))
