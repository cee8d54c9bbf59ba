"""A term or a family that declares its structure has the density that it states."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxfts
from jaxfts import terms
from jaxfts.model.density import log_joint
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from tests import outside
from tests.correctness.cases import (
    POINTS,
    SEASONS,
    Case,
    assert_constant,
    compiled,
    float64,  # noqa: F401
)

BLOCKS = outside.RandomWalk(), outside.SharedCycle(), outside.ByPlace(), outside.Jitter()


def random_position(problem, seed):
    rng, position = np.random.default_rng(seed), {}
    for name, each in problem.parameters().items():
        position[name] = np.asarray(
            each.support.constrain(rng.normal(0, 0.5, problem.shape(each)))[0]
        )
    return position


@pytest.mark.parametrize("shared", [True, False])
def test_the_blocks_density_with_no_season(shared):
    """Against SciPy. The first season only pads, and must change nothing."""
    curves, gaps = Case(places=2).curves, []
    model = jaxfts.Model(terms=[*BLOCKS, outside.Ramps(shared)])
    problem = Job.new(curves, model, Settings(), SEASONS + 1).problem
    density, counts = compiled(log_joint), curves.values.reshape(2, -1)
    place, season, point = (x.reshape(2, -1) for x in np.indices(curves.values.shape))
    for seed in range(4):
        x = random_position(problem, seed)
        walk, cycle, jitter, theta = (
            x[k][..., POINTS:] for k in ("walk", "cycle", "jitter", "theta")
        )
        ramp, odd = np.broadcast_to(x["ramp"], (2, 2)), ((point + season) % 2)[0]
        mean = problem.data.offset[:, POINTS:] + x["level"][:, None] + walk + cycle + jitter
        mean += ramp[:, :1] * np.cos(point) + ramp[:, 1:] * (season % 3 - 1) / 2
        mean += x["slope"] * np.sin(point + 2 * place)
        expected = x["damping"] * cycle[2:-1] - 0.4 * cycle[1:-2] + 0.2 * cycle[:-3]
        r, scale = x["r"][:, None], x["sigma_eps"][:, None]
        parts = [
            stats.norm.logpdf(x["level"], 0, 2),
            stats.halfnorm.logpdf(x["step"], scale=0.15),
            stats.norm.logpdf(walk[:, 0], 0, 0.5),
            stats.norm.logpdf(np.diff(walk), 0, x["step"]),
            stats.beta.logpdf(x["damping"], 4, 2),
            stats.lognorm.logpdf(x["swing"], 0.5, scale=np.exp(-2)),
            stats.norm.logpdf(cycle[:3], 0, 0.3),
            stats.norm.logpdf(cycle[3:], expected, x["swing"] * (1 + odd[3:])),
            stats.lognorm.logpdf(x["slope_scale"], 0.5, scale=np.exp(-1)),
            stats.norm.logpdf(x["slope"], 0, x["slope_scale"]),
            stats.halfnorm.logpdf(x["jitter_scale"], scale=0.3),
            stats.norm.logpdf(jitter, 0, x["jitter_scale"] * (1 + point[0] % 2)),
            stats.gamma.logpdf(x["ramp_scale"], 4, scale=1 / 12),
            stats.norm.logpdf(x["ramp"], 0, x["ramp_scale"] * np.array([1, 0.5])),
            stats.halfcauchy.logpdf(r, scale=10) + stats.halfcauchy.logpdf(scale),
            stats.norm.logpdf(theta, mean, scale),
            np.nan_to_num(stats.nbinom.logpmf(counts, r, r / (r + np.exp(theta)))),
        ]
        gaps.append(density(x, problem) - sum(np.sum(each) for each in parts))
    assert_constant(gaps)


def test_a_users_prior_takes_the_place_of_ours():
    case = Case(places=2, terms=["trend", "outliers"], basis="harmonic")
    own = {"r": dist.Gamma(3.0, 0.5), "phi": dist.Uniform(-1, 1), "outlier_rate": dist.Beta(2, 3)}
    own |= {"sigma_rough": dist.Exponential(2.0), "nu": dist.Gamma(2.0, 0.1)}
    model = jaxfts.Model(factors=6, carry_over="always", trend=True, outliers=True, priors=own)
    problem, density = Job.new(case.curves, model, Settings()).problem, compiled(log_joint)
    gaps = []
    for x in map(case.position, range(4)):
        ratios = [
            stats.gamma.logpdf(x["r"], 3, scale=2) - stats.halfcauchy.logpdf(x["r"], scale=10),
            -stats.beta.logpdf((x["phi"] + 1) / 2, 5, 2),
            stats.beta.logpdf(x["outlier_rate"], 2, 3)
            - stats.beta.logpdf(x["outlier_rate"], 1, 100),
            -2 * x["sigma_rough"] - stats.lognorm.logpdf(x["sigma_rough"], 1, scale=0.2),
            stats.gamma.logpdf(x["nu"], 2, scale=10),
        ]
        gaps.append(density(x, problem) - case.log_joint(x) - sum(map(np.sum, ratios)))
    assert_constant(gaps)


def test_the_order_of_the_terms_changes_no_density():
    case = Case(places=2, terms=["trend", "outliers"], basis="harmonic")
    listed = case.model.terms_for(case.curves)
    assert terms.MeanSeason() in listed
    problem = Job.new(case.curves, jaxfts.Model(terms=listed[::-1]), Settings()).problem
    density = compiled(log_joint)
    assert_constant([density(x, problem) - case.log_joint(x) for x in map(case.position, range(3))])
