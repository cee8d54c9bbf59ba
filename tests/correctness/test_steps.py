"""The Gaussian steps against dense algebra, and the basis against importance sampling."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

import jaxfts
from jaxfts.inference.moves.transport import transport
from jaxfts.model.blocks.transition import Transition
from jaxfts.model.observation.likelihood import Logistic
from jaxfts.model.state import State
from jaxfts.numerics.kalman import run_filter, smooth
from jaxfts.numerics.splines import ThinPlate
from jaxfts.random.frames import draw_frame, draw_frames
from jaxfts.random.noise import Noise, with_noise
from jaxfts.random.slice import slice_step
from jaxfts.random.sphere import draw_on_sphere
from jaxfts.terms.seasonal.moves.coefficients import update_coefficients
from jaxfts.terms.seasonal.moves.gamma_processes import Processes
from jaxfts.terms.seasonal.moves.order import reorder_factors
from jaxfts.terms.seasonal.moves.rotation import pairings
from jaxfts.terms.seasonal.predictors.effects import Effects
from jaxfts.terms.seasonal.weights.innovations import Innovations
from tests.correctness.joint import PRIORS, Case, draw_joint, positions, problems


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def ar_covariance(carry, precision):
    inverse = np.linalg.inv(np.eye(len(carry)) - np.diag(carry[1:], -1))
    return inverse @ np.diag(1 / precision) @ inverse.T


def mean_and_covariance(draw, size):
    """Of a draw that is linear in its standard normal noise."""
    drawn = np.asarray(jax.jit(jax.vmap(draw))(np.vstack([np.zeros(size), np.eye(size)])))
    return drawn[0], (drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0])


def one_lane(rng, job):
    """A position from the prior, and the problem of its data."""
    joint = draw_joint(rng, job, 1)
    return jax.tree.map(lambda x: x[0], (positions(job, joint), problems(job, joint)))


def test_the_simulation_smoother_matches_a_dense_gaussian():
    rng = np.random.default_rng(0)
    carry, precision = np.r_[0, np.full(8, 0.8)], rng.gamma(3, size=9)
    weight, y = rng.gamma(2, size=9) * [0, 1, 1, 0, 0, 1, 1, 1, 0], rng.normal(size=9)
    system = Transition((carry[None],), 1 / precision[None]).system()

    def draw(normal):
        inputs = jnp.sqrt(system.variance) * normal[:9, None, None]
        values = y + normal[9:] / np.sqrt(np.where(weight > 0, weight, 1))
        filtered = run_filter(system, weight[:, None], values[:, None, None], inputs)
        return smooth(system, filtered, filtered.errors[:, 0], inputs)[0].ravel()

    mean, covariance = mean_and_covariance(draw, 18)
    dense = np.linalg.inv(np.linalg.inv(ar_covariance(carry, precision)) + np.diag(weight))
    np.testing.assert_allclose(covariance, dense, atol=1e-12)
    np.testing.assert_allclose(mean, dense @ (weight * y), atol=1e-12)


@pytest.mark.parametrize("places", [1, 3])
def test_coefficients_match_a_dense_gaussian(places):
    rng, seasons, size = np.random.default_rng(1), 5, 100
    position, problem = one_lane(rng, Case(places=places, predictors=2, factors=2).job())
    xi = {"beta": rng.gamma(3, 1 / 3, (places, seasons, 2))}
    xi["season_effect"] = rng.gamma(3, 1 / 3, (1, seasons, 2))
    state, data = State(position, {}, np.int32(0), xi), problem.data

    def first_factor(normal):
        noise = Noise(float, {"normal": normal})
        drawn = update_coefficients(noise, *jax.device_put((state, problem)))
        return drawn.position["beta"][..., 0].ravel()

    mean, covariance = mean_and_covariance(first_factor, size)

    def series(weights, persistence, scale):
        phi, first = position[persistence][0], np.arange(seasons) == 0
        weights = weights[:, 0] * np.where(first, 1 - phi**2, 1)
        return ar_covariance(phi * ~first, weights / position[scale][0] ** 2)

    prior = linalg.block_diag(*(series(weights, "phi", "sigma_eta") for weights in xi["beta"]))
    prior += position["sigma_mu"][0] ** 2
    for term in problem.all(Effects):
        x = term.predictors.reshape(places * seasons, -1)
        prior += x * position[term.local_scale][:, 0] ** 2 @ x.T
    if places > 1:
        shared = series(xi["season_effect"][0], "phi_season", "sigma_season")
        prior += np.kron(np.ones((places, places)), shared)
        prior += np.kron(np.eye(places), np.full(shared.shape, position["sigma_place"][0] ** 2))
    seen = data.by_season(data.observed).max(axis=2)
    weight = (seen / position["sigma_eps"][:, None] ** 2).ravel()
    smooth = position["theta"] - data.offset - position.get("shock", 0)
    y = (data.by_season(smooth) @ position["basis"][:, 0]).ravel()
    dense = np.linalg.inv(np.linalg.inv(prior) + np.diag(weight))
    np.testing.assert_allclose(covariance, dense, atol=1e-8)
    np.testing.assert_allclose(mean, dense @ (weight * y), atol=1e-8)


def test_tail_weights_follow_their_gamma_conditional():
    """A sweep drops ξ, so the joint test sees it only at one remove. False alarms: 0.1%."""
    position, problem = one_lane(np.random.default_rng(0), Case(basis="known").job())
    state, update = State(position, {}, np.int32(0)), problem.one(Innovations).update
    step = jax.vmap(lambda key: with_noise(key, lambda x: update(x, state, problem)[0], float))
    drawn = jax.device_get(jax.jit(step)(jax.random.split(jax.random.key(0), 2000)))
    errors, phi = position["beta"][0] - position["mu"], position["phi"]
    raw = np.vstack([errors[0] * np.sqrt(1 - phi**2), errors[1:] - phi * errors[:-1]])
    nu = drawn.position["nu"][:, None, None]
    law = stats.gamma((nu + 1) / 2, scale=2 / (nu + (raw / position["sigma_eta"]) ** 2))
    assert stats.kstest(law.cdf(drawn.tail_weights["beta"][:, 0]).ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("count", "mean", "scale", "anchor"), [(40, 3.5, 0.2, 3.6), (0, 1, 2, -1), (3, -4, 3, 6)]
)
def test_transport_is_a_change_of_variables(count, mean, scale, anchor):
    """Even from a bad anchor it inverts, and its weights integrate to the marginal likelihood."""
    exact = Logistic(*jnp.array([count, 10, np.log(10)]))
    cells = transport(exact, *jnp.array([anchor, mean, scale], float))
    residual, theta = np.linspace(-400, 400, 400_001), np.linspace(-40, 40, 400_001)
    mapped, log_weight = cells.at(jnp.asarray(residual))
    np.testing.assert_allclose(cells.residual(mapped), residual, atol=1e-8)
    likelihood = stats.nbinom(10, 10 / (10 + np.exp(np.minimum(theta, 25)))).pmf(count)
    marginal = np.trapezoid(likelihood * stats.norm(mean, scale).pdf(theta), theta)
    found = np.trapezoid(np.exp(log_weight + stats.norm.logpdf(residual)), residual)
    assert found * special.comb(count + 9, 9) == pytest.approx(marginal, rel=1e-6)


def z_against_importance_sampling(sampled, uniform, log_weight):
    weight = np.exp(log_weight - log_weight.max())[:, None]
    weight /= weight.sum()
    mean = (weight * uniform).sum(axis=0)
    variance = (weight**2 * (uniform - mean) ** 2).sum(axis=0) + stats.sem(sampled) ** 2
    return np.abs(sampled.mean(axis=0) - mean) / np.sqrt(variance)


@pytest.mark.parametrize("signal", [0.0, 1.0, 6.0])
def test_basis_step_matches_importance_sampling_on_a_small_sphere(signal):
    """Lanes start from the target, and must move and keep it.

    Ten moments are tested in each of three cases, with a false-alarm rate of 0.1% in all.
    """
    rng, lanes = np.random.default_rng(2), 40_000
    frame = np.linalg.qr(rng.normal(size=(5, 5))).Q.T
    precision, linear = np.array([2, 2.5, 4, 9, 20]) + signal, signal * rng.normal(size=5)
    step = jax.jit(jax.vmap(draw_on_sphere, (0, 0, None, None, 0, 0, 0)))
    uniform = stats.uniform_direction(4).rvs(10**6, random_state=rng) @ frame[1:]
    log_weight = uniform @ linear - uniform**2 @ precision / 2
    start = rng.choice(uniform, lanes, p=special.softmax(log_weight))
    rows = np.stack([np.tile(frame[0], (lanes, 1)), start], axis=1)
    for _ in range(40):
        noise = rng.normal(size=(lanes, 5)), rng.normal(size=lanes), rng.random(lanes)
        rows[:, 1] = step(rows[:, :1], rows[:, 1], precision, linear, *noise)[0]
    np.testing.assert_allclose(rows @ rows.mT, np.tile(np.eye(2), (lanes, 1, 1)), atol=1e-12)

    assert (rows[:, 1] != start).any(axis=1).mean() > 0.9

    moments = [np.hstack([psi, psi**2]) for psi in (rows[:, 1], uniform)]
    scores = z_against_importance_sampling(*moments, log_weight)
    assert scores.max() < stats.norm.isf(1e-3 / 2 / 30)


@pytest.mark.parametrize("library", ["numpy", "jax"])
def test_prior_frames_match_importance_sampling(library):
    """Ten moments, with a false-alarm rate of 0.1% in all."""
    rng, splines = np.random.default_rng(3), ThinPlate.at(np.arange(5))
    penalty = splines.penalty + PRIORS.roughness_floor
    frames = draw_frames(rng, penalty, splines.smoothing_shape, draws=5000, factors=2)
    if library == "jax":
        draw = jax.vmap(lambda key: draw_frame(key, penalty, splines.smoothing_shape, 2))
        frames = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), 3000)))
    uniform = np.linalg.qr(rng.normal(size=(10**6, 5, 2))).Q
    tilt = -splines.smoothing_shape * np.log(penalty @ uniform**2)
    moments = [(each**2).reshape(len(each), -1) for each in (frames, uniform)]
    assert z_against_importance_sampling(*moments, tilt.sum(1)).max() < stats.norm.isf(
        1e-3 / 2 / 10
    )


@pytest.mark.parametrize("factors", range(2, 10))
def test_rotations_meet_every_pair_once(factors):
    partner = pairings(factors)
    assert (np.take_along_axis(partner, partner, axis=1) == np.arange(factors)).all()
    met = sorted((j, int(k)) for row in partner for j, k in enumerate(row) if j < k)
    assert met == [(j, k) for j in range(factors) for k in range(j + 1, factors)]


def test_orders_are_visited_in_proportion_to_their_exact_mass():
    """All 720 orders of Texas-like factors, with the shapes integrated out by quadrature.

    Lanes start in decreasing order, as a chain does. The strongest factor's position is tested,
    with a false-alarm rate of 0.1%. That factor is last more often than first.
    """
    lanes, job = 600, Case(factors=6, points=9, priors=jaxfts.Priors()).job()
    position, problem = one_lane(np.random.default_rng(0), job)
    scales = np.array([4.2, 2.6, 1.4, 0.9, 0.8, 0.7])
    one = State(position | {"sigma_eta": scales, "sigma_mu": np.ones(6)}, {}, np.int32(0))

    def step(state, key):
        def moves(noise):
            moved, _ = reorder_factors(noise, state, problem)
            processes = Processes.of(moved.position, problem)
            drawn, _ = slice_step(noise, processes.log_shape_density, processes.log_shapes, 2.5)
            return moved.moved(dict(zip(("a_eta", "a_mu"), jnp.exp(drawn[..., 0]), strict=True)))

        return with_noise(key, moves, float), None

    keys = jax.random.split(jax.random.key(0), (lanes, 100))
    ends = jax.jit(jax.vmap(lambda keys: jax.lax.scan(step, one, keys)[0].position))(keys)

    orders, a = np.array(list(permutations(range(6)))), np.linspace(0.005, 25, 2500)[:, None, None]
    delta = np.exp(np.diff(-2 * np.log(scales[orders]), prepend=0))
    terms, prior = delta * stats.gamma(a).pdf(delta), stats.gamma(2).pdf(a[..., 0])
    mass = (prior * terms[..., 0]).sum(0) * (prior * terms[..., 1:].prod(-1)).sum(0)
    exact = np.bincount(orders.argmin(axis=1), mass / mass.sum())
    assert exact[-1] > exact[0]
    strongest = np.argmax(ends["sigma_eta"], axis=1)
    assert stats.chisquare(np.bincount(strongest), lanes * exact).pvalue > 1e-3
