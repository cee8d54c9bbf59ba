"""A user's term and family have the density that they state, and the move for them is exact."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxfts
from jaxfts.benchmarking.agreement import compared, disagreement
from jaxfts.benchmarking.ours import draws_of
from jaxfts.inference.adaptation import initial_state
from jaxfts.inference.moves import general
from jaxfts.inference.moves.family import move_family, with_family_held
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.density import log_joint
from jaxfts.random.noise import Noise
from jaxfts.results.arviz_compat import ess
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from tests import outside
from tests.correctness.cases import (
    POINTS,
    SEASONS,
    Case,
    assert_close,
    compiled,
    float64,  # noqa: F401
)
from tests.correctness.harness import ACCEPT, REFUSE


def extended(case, family, *terms):
    model = jaxfts.Model(family, case.model.factors, carry_over="always", trend=case.model.trend)
    return Job.new(case.curves, model.add(*terms), Settings(), SEASONS + case.padding).problem


def own_values(seed):
    rng = np.random.default_rng(seed)
    return {
        "height": rng.gamma(4, 1 / 6, ()),
        "centre": rng.uniform(1, 5, ()),
        "tilt": rng.normal(0, 0.3, 2),
        "gate": rng.beta(2, 8, ()),
        "size": rng.lognormal(1.5, 0.7, 2),
    }


def assert_level(gaps):
    """NumPyro's negative binomial uses JAX's log B, which is good to about 10⁻⁶ in each cell."""
    assert_close(np.subtract(gaps, gaps[0]), 0, 5e-5)


def test_a_users_negative_binomial_has_the_density_of_ours():
    case = Case(places=2, padding=1)
    problem, density = extended(case, outside.NegativeBinomial()), compiled(log_joint)
    positions = [case.position(seed) for seed in range(4)]
    assert_level([density(x, problem) - case.log_joint(x) for x in positions])


def test_the_density_is_the_priors_the_effect_and_the_distribution():
    """Against SciPy, with the rest of the position held."""
    case, gaps = Case(places=2, padding=1), []
    problem, density = extended(case, outside.ZeroInflated(), outside.Bump()), compiled(log_joint)
    rest = {name: x for name, x in case.position().items() if name != "r"}
    shape = 2, SEASONS + 1, POINTS
    theta, mean = (np.reshape(x, shape)[:, 1:] for x in (rest["theta"], case.mean(rest)))
    place, season, point = np.indices(theta.shape)
    counts = case.curves.values
    for p in map(own_values, range(4)):
        effect = p["height"] * np.exp(-((point - p["centre"]) ** 2) / 2) - 0.3
        effect += np.tanh(p["tilt"][season % 2]) + 0.1 * place
        size = p["size"][place]
        chance = stats.nbinom.pmf(counts, size, size / (size + np.exp(theta)))
        expected = (
            stats.gamma.logpdf(p["height"], 4, scale=1 / 6)
            + stats.norm.logpdf(p["tilt"], [0.2, -0.1], 0.2).sum()
            + stats.beta.logpdf(p["gate"], 2, 8)
            + stats.lognorm.logpdf(p["size"], 0.7, scale=np.exp(1.5)).sum()
            + stats.norm.logpdf(theta, mean + effect, rest["sigma_eps"][place]).sum()
            + np.nansum(np.log((1 - p["gate"]) * chance + p["gate"] * (counts == 0)))
        )
        gaps.append(density(rest | p, problem) - expected)
    assert_level(gaps)


def test_each_map_of_the_terms_has_a_jacobian_of_one():
    """By automatic differentiation; and the map back to the old values restores the position."""
    case = Case(places=2)
    problem = jax.device_put(extended(case, "negative_binomial", outside.Bump()))
    old, new = ({k: own_values(seed)[k] for k in ("height", "centre", "tilt")} for seed in (0, 1))
    start = case.position() | old
    flat, unravel = ravel_pytree({name: start[name] for name in ("theta", "beta", "mu")})

    def run(which):
        state = initial_state(start, problem)

        def carried(position, to):
            return general._carrier(state.replace(position=position), problem)(to, which)

        def mapped(values):
            moved = carried(start | unravel(values), new)
            return ravel_pytree({name: moved[name] for name in unravel(values)})[0]

        moved = carried(start, new)
        return moved, jax.jacfwd(mapped)(flat), carried(moved, old)

    step = compiled(run)
    for which in range(2):
        moved, jacobian, back = step(np.int32(which))
        assert np.abs(moved["theta"] - start["theta"]).max() > 0.01
        assert (np.abs(moved["beta"] - start["beta"]).max() > 0.01) == bool(which)
        assert_close(np.linalg.slogdet(jacobian)[1], 0)
        assert_close(ravel_pytree(back)[0], ravel_pytree(start)[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "family", [outside.ZeroInflated(), pytest.param(outside.Logistic(), marks=pytest.mark.slow)]
)
def test_each_step_of_a_family_accepts_as_the_density_says(family):
    """With its Jacobian by automatic differentiation. Only the first place takes its own step."""
    case, names = Case(places=2), list(family.priors())
    problem = jax.device_put(extended(case, family))
    own = {"gate": np.array(0.2), "size": np.full(problem.shape(problem.parameters()["size"]), 9.0)}
    start = {k: x for k, x in case.position().items() if k != "r"} | {k: own[k] for k in names}
    moving = [*names, "sigma_eps", "theta", "beta", "place_mean"]
    flat, unravel = ravel_pytree({name: start[name] for name in moving})

    def run(sweeps, index, normal):
        uniform = jnp.where(np.arange(6) == 2 * index, ACCEPT, REFUSE)
        state = initial_state(start, problem).replace(sweeps=sweeps)

        def mapped(values):
            noise = Noise(float, {"uniform": uniform, "normal": jnp.full(12, normal)})
            moved, info = move_family(noise, state.moved(unravel(values)), problem)
            found = ravel_pytree({name: moved.position[name] for name in moving})[0]
            return found, (moved.position, info["family"][index, 0])

        jacobian, (moved, acceptance) = jax.jacfwd(mapped, has_aux=True)(flat)
        gain = log_joint(moved, problem) - log_joint(start, problem)
        return moved, acceptance, gain + jnp.linalg.slogdet(jacobian)[1]

    step, downhill = compiled(run), set()
    for sweeps, index, normal in product(range(len(names)), range(3), (-0.6, 0.6)):
        moved, acceptance, log_ratio = step(np.int32(sweeps), np.int32(index), normal)
        assert_close(np.log(acceptance), min(log_ratio, 0), 5e-5)
        if log_ratio < 0:
            changes = {k: np.abs(moved[k] - start[k]).max() for k in (*names, "sigma_eps")}
            downhill.add(tuple(name for name, change in changes.items() if change > 1e-9))
    assert {("size",), ("size", "sigma_eps")} <= downhill
    assert {changed[0] for changed in downhill} == set(names)


def test_a_held_family_has_the_same_likelihood_in_any_part_of_the_cells():
    case = Case(places=2)
    problem, position = extended(case, outside.ZeroInflated()), case.position() | own_values(0)

    def both(position):
        held = (
            with_family_held(initial_state(position, problem), problem)
            .components[0]
            .likelihood(position, problem.data)
        )
        fresh, theta = problem.components[0].likelihood(position, problem.data), position["theta"]
        part = jax.tree.map(lambda x: x[:, :5] if x.shape == theta.shape else x, held)
        return (
            fresh.log_likelihood(theta),
            held.log_likelihood(theta),
            part.log_likelihood(theta[:, :5]),
        )

    fresh, held, part = compiled(both)(position)
    assert_close(held, fresh)
    assert_close(part, fresh[:, :5])


def test_the_rest_of_a_sweep_sees_the_effect_as_an_offset():
    case = Case(places=2, padding=1)
    problem = extended(case, "negative_binomial", outside.Bump())
    position = jax.tree.map(jnp.asarray, case.position() | own_values(0))
    means = [linear_predictor(position, x) for x in (problem, general.as_offset(position, problem))]
    assert_close(*means)
    assert np.abs(means[0] - case.mean(case.position())).max() > 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
def test_a_users_negative_binomial_has_the_posterior_of_ours():
    """On London, with no Pólya-Gamma step in the user's. The false-alarm rate is 0.1%."""
    data, draws = jaxfts.datasets.london_measles(), []
    for family in "negative_binomial", outside.NegativeBinomial():
        fit = jaxfts.fit(data, jaxfts.Model(family), draws=2000, thin=3, progress=False)
        draws.append(compared(draws_of(fit)))
    gap, limit = disagreement(*draws)
    print("largest gap", gap, "limit", limit)
    assert gap < limit
    assert min(ess(each).min() for each in draws) > 400
