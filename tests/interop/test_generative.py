"""The generative NumPyro model: its density is the sampler's, and its draws are the prior's."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxfts
from jaxfts.results import arviz_compat
from tests import outside
from tests.correctness import joint
from tests.correctness.cases import (
    CASES,
    OPTION_CASES,
    Case,
    assert_close,
    compiled,
    float64,  # noqa: F401
)
from tests.correctness.test_declared import BLOCKS, random_position

pytestmark = pytest.mark.thorough
KEY = jax.random.key(0)
NAMES = "one", "surveillance", "binomial, known basis", "options"


def assert_same_density(data, model, positions):
    """Up to a constant. NumPyro's negative binomial is good to about 10⁻⁶ in each cell."""
    generative = jaxfts.numpyro_model(data, model, generative=True)
    ours = jaxfts.log_density(data, model)
    target, seen = ours._target, np.isfinite(data.values)
    theirs = compiled(lambda x: log_density(generative, (data.values,), {}, x)[0])
    gaps = []
    for own in positions:
        x = jax.device_get(target.for_user(own, target.problem))
        gaps.append(theirs(x) - ours.log_joint(x))
        if target.problem.components[0].observes_theta:  # it integrates θ out of each gap
            mean = target.schema.for_user({"theta": Case.mean(target, own)})["theta"]
            gaps[-1] += stats.norm.logpdf(x["theta"], mean, x["sigma_eps"][:, None, None])[
                ~seen
            ].sum()
    assert_close(np.subtract(gaps, gaps[0]), 0, 1e-4)


@pytest.mark.parametrize(
    "name", [*NAMES, *(pytest.param(x, marks=pytest.mark.slow) for x in CASES if x not in NAMES)]
)
def test_the_density_is_the_samplers(name, monkeypatch):
    case = Case(**(CASES | OPTION_CASES)[name] | {"padding": 0})
    monkeypatch.setattr("jaxfts.assembly.checks._MIN_SEASONS", 2)
    monkeypatch.setattr("jaxfts.model.inputs.seasons.LONG_HISTORY", 1 if case.long_history else 10)
    assert_same_density(case.curves, case.model, map(case.position, range(3)))


def test_the_density_with_a_users_terms_and_family():
    data, own = Case(places=2).curves, [*BLOCKS, outside.Ramps(False), outside.Bump()]
    model = jaxfts.Model(outside.ZeroInflated(), terms=own)
    problem = jaxfts.log_density(data, model)._target.problem
    assert_same_density(data, model, [random_position(problem, seed) for seed in range(3)])


@pytest.mark.parametrize(
    "case",
    [
        joint.Case(places=2, predictors=1, seasons=4, factors=2),
        pytest.param(
            joint.Case(
                "gaussian",
                2,
                basis="harmonic",
                terms=("trend", "outliers"),
                stochastic_volatility=True,
            ),
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_predictive_draws_what_simulate_prior_does(case):
    """With a carry-over, so β depends on earlier counts. The false-alarm rate is 0.1% in all."""
    job, count = case.job(), 1500
    generative = jaxfts.numpyro_model(job.curves, job.model, generative=True)
    drawn = Predictive(generative, num_samples=count)(KEY)
    drawn["counts"] = np.rint(drawn["counts"])  # as `simulate_prior` does to the Gaussian family's
    expected = jaxfts.simulate_prior(job.curves, job.model, draws=count).isel(chain=0)

    def statistics(x):
        counts = np.log1p(np.asarray(x["counts"]))
        late = counts[:, :, :-1, -1] - counts[:, :, :-1].mean(axis=-1)
        carried = np.sign(np.asarray(x["carry_over"])[:, None, None, -1] * late[..., None])
        found = {"carried": (carried * np.tanh(np.asarray(x["beta"])[:, :, 1:])).mean(axis=(1, 2))}
        return found | {name: np.asarray(x[name]) for name in expected.data_vars}

    ours, theirs = statistics(drawn), statistics(expected)
    assert all(ours[name].shape == theirs[name].shape for name in theirs)
    p_values = {
        (name, end): stats.ks_2samp(*(x[name].reshape(count, -1)[:, end] for x in (ours, theirs)))[
            1
        ]
        for name in theirs
        for end in (0, -1)
    }
    assert {k: p for k, p in p_values.items() if p < 1e-3 / len(p_values)} == {}
    assert stats.ttest_1samp(ours["carried"], 0).pvalue.min() < 1e-4  # so it was there to be found


@pytest.fixture(scope="module")
def small():
    values = np.random.default_rng(0).poisson(30, (4, 6)).astype(float)
    values[-1, 3:] = np.nan
    return jaxfts.Curves(values), jaxfts.Model(factors=1, priors=joint.PRIORS, outliers=True)


@pytest.mark.parametrize("handler", [handlers.condition, handlers.substitute])
def test_a_parameter_that_is_set_reaches_the_counts(small, handler):
    """Given θ and r a count is negative binomial. The false-alarm rate is 0.1%."""
    model = handler(jaxfts.numpyro_model(*small, generative=True), {"r": 0.7, "theta": 3.0})
    counts = np.ravel(Predictive(model, num_samples=200, return_sites=["counts"])(KEY)["counts"])
    law, edges = stats.nbinom(0.7, 0.7 / (0.7 + np.exp(3))), np.array([0, 3, 10, 25, 60])
    found = np.bincount(np.searchsorted(edges, counts))
    assert stats.chisquare(found, np.diff([0, *law.cdf(edges), 1]) * counts.size).pvalue > 1e-3


def test_what_the_model_fixes_cannot_be_set(small):
    model = jaxfts.numpyro_model(small[0], jaxfts.Model(factors=1, fixed={"r": 5}), generative=True)
    with pytest.raises(ValueError, match=r"r cannot be set"):
        handlers.seed(handlers.condition(model, {"r": 9.0}), 0)()
    with pytest.raises(ValueError, match=r"the data's shape, \(4, 6\)"):
        handlers.seed(model, 0)(counts=np.ones(3))


def test_nuts_runs_on_it_and_arviz_gets_each_counts_likelihood(small):
    data, model = small
    generative = jaxfts.numpyro_model(data, model, generative=True)
    mcmc = MCMC(
        NUTS(generative, max_tree_depth=4), num_warmup=20, num_samples=5, progress_bar=False
    )
    mcmc.run(KEY, counts=data.values)
    drawn, seen = jax.device_get(mcmc.get_samples()), np.isfinite(data.values)
    assert_close((drawn["basis"] ** 2).sum(axis=1), 1)
    result = arviz_compat.arviz().from_numpyro(mcmc, log_likelihood=True)
    assert list(result.log_likelihood.data_vars) == ["counts"]
    assert_close(result.observed_data["counts"].values, data.values[seen])
    r, mean = drawn["r"][:, None], np.exp(drawn["theta"][:, seen])
    expected = stats.nbinom.logpmf(data.values[seen], r, r / (r + mean))
    assert_close(result.log_likelihood["counts"].values[0], expected, 1e-4)
