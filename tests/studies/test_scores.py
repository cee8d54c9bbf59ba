import numpy as np
import pytest

from jaxfts.studies import scores


def test_levels_are_the_hubs_as_text():
    assert len(scores.QUANTILE_LEVELS) == 23
    assert max(len(str(level)) for level in scores.QUANTILE_LEVELS) == len("0.025")
    np.testing.assert_allclose(scores.QUANTILE_LEVELS, 1 - np.array(scores.QUANTILE_LEVELS[::-1]))


@pytest.mark.parametrize("log", [False, True])
def test_wis_matches_scoringrules(log):
    oracle = pytest.importorskip("scoringrules")
    rng = np.random.default_rng(0)
    levels = np.array(scores.QUANTILE_LEVELS)
    truth = rng.poisson(20, (3, 7)).astype(float)
    quantiles = np.quantile(rng.gamma(3, 7, (500, 3, 7)), levels, axis=0)
    scale = np.log1p if log else np.asarray
    expected = oracle.crps_quantile(
        scale(truth), np.moveaxis(scale(quantiles), 0, -1), levels, backend="numpy"
    )
    np.testing.assert_allclose(scores.weighted_interval_score(truth, quantiles, log=log), expected)


def test_wis_of_a_certain_forecast_is_its_absolute_error():
    assert scores.weighted_interval_score(3, np.full(23, 10)) == pytest.approx(7)
    assert scores.weighted_interval_score(0, np.full(23, -4), log=True) == 0


def test_wis_refuses_other_levels():
    with pytest.raises(ValueError, match="QUANTILE_LEVELS"):
        scores.weighted_interval_score([1, 2], np.ones((2, 23)))


def test_a_missing_truth_is_neither_hit_nor_miss():
    truth = [2, 5, 6, np.nan]
    np.testing.assert_array_equal(scores.coverage(truth, 2, 5), [1, 1, 0, np.nan])
    np.testing.assert_array_equal(scores.absolute_error(truth, 4), [2, 1, 2, np.nan])
    np.testing.assert_array_equal(scores.width([1, 2], [4, 2]), [3, 0])
