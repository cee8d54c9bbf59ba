import numpy as np
import pytest
from scipy.signal import lfilter

from jaxfts.benchmarking import ours
from jaxfts.benchmarking.measurement import Measurement


@pytest.fixture
def chains():
    def make(seed, correlation=0.0, points=3):
        """Two stationary standard Gaussian AR(1) chains."""
        noise = np.random.default_rng(seed).normal(size=(2, 3000, points))
        return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 1000:]

    return make


@pytest.fixture
def known_reference(chains, monkeypatch, tmp_path):
    """In an empty folder, with a jaxfts whose forecast of London is standard normal, in 2 s."""
    found = Measurement({"log_mean": chains(0, points=40)}, 2.0, 10.0, 0.5, 0.4)
    monkeypatch.setattr(ours, "measure", lambda *_, **__: found)
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
