import jax
import numpy as np

from jaxfts.numerics.linear_algebra import draw_from_precision, log_integral, orthonormalised
from jaxfts.numerics.solve import solve


@jax.enable_x64(True)
def test_gaussian_draws_have_the_mean_and_covariance_of_dense_algebra():
    rng = np.random.default_rng(0)
    root, linear = rng.normal(size=(5, 8)), rng.normal(size=5)
    covariance = np.linalg.inv(root @ root.T)
    noise = np.vstack([np.zeros(5), np.eye(5)])
    drawn = draw_from_precision(np.tile(root @ root.T, (6, 1, 1)), np.tile(linear, (6, 1)), noise)
    np.testing.assert_allclose(drawn[0], covariance @ linear)
    np.testing.assert_allclose((drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0]), covariance)


@jax.enable_x64(True)
def test_the_log_of_a_gaussian_integral():
    rng = np.random.default_rng(0)
    root, linear = rng.normal(size=(5, 8)), rng.normal(size=5)
    precision = root @ root.T
    twice = linear @ np.linalg.solve(precision, linear) - np.linalg.slogdet(precision)[1]
    np.testing.assert_allclose(log_integral(precision, linear), twice / 2)


@jax.enable_x64(True)
def test_gram_schmidt_gives_the_q_of_a_qr_decomposition():
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    q, r = np.linalg.qr(matrix)
    np.testing.assert_allclose(orthonormalised(jax.numpy.array(matrix)), q * np.sign(np.diag(r)))


@jax.enable_x64(True)
def test_systems_with_several_right_hand_sides():
    root, columns = np.random.default_rng(0).normal(size=(2, 3, 5, 8))
    np.testing.assert_allclose(
        solve(root @ root.mT, columns), np.linalg.solve(root @ root.mT, columns)
    )
