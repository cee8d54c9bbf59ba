import numpy as np
import pytest

from jaxfts.studies.simulation import simulate


def test_the_papers_design():
    data, observed, expected = simulate(0)
    assert (data.values.shape, expected.shape, observed) == ((50, 50), (50, 50), 30)
    assert np.isnan(data.values).sum() == 248
    assert np.isfinite(data.values[-1, 30:]).all()
    np.testing.assert_array_equal(simulate(np.random.default_rng(0)).data.values, data.values)
    assert not np.array_equal(simulate(1).expected, expected)


def test_coefficients_are_the_stated_autoregressions():
    """Each bound is over four standard errors: a false alarm has probability under 10⁻³."""
    expected = simulate(0, seasons=5000, points=400, missing=0).expected
    grid = np.linspace(-1, 1, 400)
    # On a fine grid the discrete orthogonal polynomials are close to Legendre's.
    legendre = np.polynomial.legendre.legvander(grid, 4) * np.sqrt(2 * np.arange(5) + 1)
    weights = np.linalg.lstsq(legendre, np.log(expected).T, rcond=None)[0]
    np.testing.assert_allclose(weights[1], 0, atol=0.05)
    weights = weights[[0, 2, 3, 4]]
    np.testing.assert_allclose(weights.mean(axis=1), 1, atol=0.2)
    np.testing.assert_allclose(weights.std(axis=1), 1 / np.arange(1, 5), rtol=0.1)
    np.testing.assert_allclose([np.corrcoef(w[1:], w[:-1])[0, 1] for w in weights], 0.8, atol=0.04)


@pytest.mark.parametrize("dispersion", [10, 1000])
def test_counts_have_the_stated_mean_and_variance(dispersion):
    """Each bound is over four standard errors: a false alarm has probability under 10⁻³."""
    data, _, expected = simulate(0, dispersion=dispersion, seasons=1000, missing=0)
    noise_variance = np.log(expected).var() / 100
    excess = np.exp(noise_variance) * (1 + 1 / dispersion) - 1
    residual = (data.values - expected) / np.sqrt(expected + excess * expected**2)
    assert abs(residual.mean()) < 0.02
    assert residual.var() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "bad", [{"dispersion": 0}, {"seasons": 1}, {"points": 4}, {"observed": 50}, {"missing": 1}]
)
def test_a_bad_design_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        simulate(0, **bad)
