"""A pool of two forecasts is their mixture."""

import numpy as np
import pytest

from tests.results.synthetic import curves, fake_fit


def forecasts(data):
    """Two whose counts lie a factor of 300 apart, with different numbers of draws."""
    low = fake_fit(data, beta=[-10, 0], chains=2, draws=150)
    return low.forecast(), fake_fit(data, beta=[10, 0], chains=3, draws=200).forecast()


@pytest.mark.parametrize("observed", [5, (5, 3)])
@pytest.mark.parametrize(("weight", "paths"), [(0.5, 600), (0.25, 400), (0.8, 750)])
def test_each_gives_its_share_of_whole_paths(observed, weight, paths):
    low, high = forecasts(curves(observed))
    pool = low.pool(high, weight)
    assert pool.draws.dims == low.draws.dims
    assert pool.draws.shape[:2] == (1, paths)

    def whole(forecast):
        return [path.tobytes() for path in np.concatenate(forecast.draws.values)]

    found, lows, highs = whole(pool), set(whole(low)), set(whole(high))
    assert sum(path in highs for path in found) == round(weight * paths)
    assert sum(path in lows for path in found) == round((1 - weight) * paths)
    np.testing.assert_allclose(pool.mean, (1 - weight) * low.mean + weight * high.mean)
    assert len(pool.summary()) == len(low.summary())
    assert float((pool.peak().size > 200).mean()) == pytest.approx(weight)


def test_forecasts_of_other_cells_are_refused():
    forecast = fake_fit(curves()).forecast()
    for data in curves(4), curves(level=51.0), curves((5, 5)):
        with pytest.raises(ValueError, match="same data"):
            forecast.pool(fake_fit(data).forecast())
    with pytest.raises(ValueError, match="between 0 and 1"):
        forecast.pool(forecast, 1.5)
    with pytest.raises(TypeError, match="must be a jaxfts"):
        forecast.pool([forecast])
