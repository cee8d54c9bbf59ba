"""``log_density``, ``numpyro_model`` and ``fit(kernel="nuts")``, against the fast kernel.

Each comparison of two samplers has a false-alarm rate of 0.1%.
"""

from dataclasses import replace

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density

import jaxfts
from jaxfts.benchmarking.agreement import disagreement
from jaxfts.results.arviz_compat import ess
from tests.correctness.cases import TERMS, inputs_for
from tests.results.test_storage import assert_same_run

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
KEY = jax.random.key(0)
OPTIONAL = (
    *("r", "shock_rate", "outlier_rate", "delta", "report_error"),
    *("sigma_smooth", "phi_smooth", "psi_smooth", "sigma_rough", "phi_rough", "sigma_bend"),
)


def compared(draws):
    """What does not depend on the factors' signs or order, (chain, draw, quantity)."""
    draws = {name: np.asarray(values) for name, values in draws.items()}
    lead = draws["nu"].shape
    curves = draws["beta"][..., -1, :].reshape(*lead, -1, draws["mu"].shape[-1]) @ draws["basis"].mT
    parts = [curves[..., ::3], draws["sigma_eps"], draws["nu"], draws["sigma_eta"].max(axis=-1)]
    parts += [draws[name] for name in OPTIONAL if name in draws]
    return np.concatenate([part.reshape(*lead, -1) for part in parts], axis=-1)


def assert_agrees_with_gibbs(draws, data, model):
    gibbs = jaxfts.fit(data, model, thin=4, progress=False)
    found, expected = compared(draws), compared(gibbs.posterior)
    gap, limit = disagreement(expected, found)
    print(f"gap {gap:.2f}, limit {limit:.2f}, least ESS {ess(found).min():.0f}")
    assert ess(found).min() > 100
    assert gap < limit
    return gibbs


@pytest.fixture(scope="module")
def density(monthly):
    return jaxfts.log_density(*monthly)


@pytest.mark.smoke
def test_the_log_density_has_a_fits_names_and_numpyros_model_is_the_same(monthly, density):
    free = density.init(KEY)
    named = density.constrain(free)
    prior = jaxfts.simulate_prior(*monthly, draws=1).drop_vars("counts")
    assert {k: x.shape for k, x in named.items()} == {k: x.shape[2:] for k, x in prior.items()}
    value, trace = log_density(jaxfts.numpyro_model(*monthly), (), {}, free)
    assert float(value) == pytest.approx(float(density(free)), rel=1e-6)
    for name, values in named.items():
        np.testing.assert_allclose(trace[name]["value"], values, rtol=1e-5)
    assert np.isfinite(density.log_joint(density.constrain(free, latent=True)))


def test_the_log_density_refuses_other_positions(density):
    free = density.init(KEY)
    for wrong in (density.constrain(free), free | {"z_nu": np.zeros(2)}, np.zeros(3)):
        with pytest.raises(ValueError, match="names and shapes that init gives"):
            density(wrong)
    with pytest.raises(ValueError, match="lacks theta"):
        density.log_joint(density.constrain(free))


def test_an_offset_moves_the_mean_of_theta(monthly, density):
    position, offset = density.constrain(density.init(KEY), latent=True), np.arange(12) / 50
    data = monthly[0]
    level = np.nanmean(np.log(data.values + 0.5))
    residual = position["theta"] - level - position["beta"] @ position["basis"].T
    change = ((residual**2).sum() - ((residual - offset) ** 2).sum()) / position["sigma_eps"] ** 2
    found = density.log_joint(position, offset=offset) - density.log_joint(position)
    assert float(found) == pytest.approx(float(change) / 2, abs=0.02)


@pytest.mark.thorough
def test_fit_by_nuts_is_the_same_fit(monthly, tmp_path):
    options = {"kernel": "nuts", "chains": 2, "warmup": 200, "progress": False}
    fit = jaxfts.fit(*monthly, draws=300, **options)
    gibbs = assert_agrees_with_gibbs(fit.posterior, *monthly)
    assert fit.posterior.coords.keys() == gibbs.posterior.coords.keys()
    assert list(fit.posterior) == list(gibbs.posterior)
    stats = fit.idata.sample_stats
    assert stats["diverging"].dtype == bool
    assert stats["diverging"].mean() < 0.01
    assert fit.to_arviz(thin=30)["sample_stats"]["diverging"].equals(stats["diverging"][:, ::30])
    assert (stats["step_size"] == stats["step_size"][:, 0]).all()
    assert len(fit.forecast().summary()) == 7

    jaxfts.fit(*monthly, draws=2, **options).save(tmp_path / "short.nc")
    extended = jaxfts.load(tmp_path / "short.nc").extend(3, progress=False)
    assert_same_run(extended._run, jaxfts.fit(*monthly, draws=5, **options)._run)
    warm = jaxfts.fit(*monthly, start=gibbs, draws=20, **options)
    assert warm.idata.sample_stats["acceptance_rate"].mean() > 0.6


@pytest.mark.slow
def test_numpyros_nuts_agrees_from_its_own_starts(monthly):
    kernel = NUTS(jaxfts.numpyro_model(*monthly), target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    assert_agrees_with_gibbs(mcmc.get_samples(group_by_chain=True), *monthly)


def test_a_users_term_in_numpyro_reaches_the_density(monthly, density):
    ours, free, is_june = jaxfts.numpyro_model(*monthly), density.init(KEY), np.arange(12) == 5

    def model():
        ours(offset=numpyro.sample("dip", numpyro.distributions.Normal()) * is_june)

    value, _ = log_density(model, (), {}, free | {"dip": np.float32(-1)})
    expected = density(free, offset=-1.0 * is_june) - (1 + np.log(2 * np.pi)) / 2
    assert float(value) == pytest.approx(float(expected), rel=1e-6)
    assert abs(expected - density(free)) > 5


def several_places():
    """With a dip that all three share, a place that reports late and a place that starts late."""
    rng = np.random.default_rng(1)
    level = rng.normal(0, 0.4, (3, 7, 1)) + rng.normal(0, 0.3, (7, 1))
    logit = -1 + np.sin(np.arange(10) / 2) + level + rng.normal(0, 0.25, (3, 7, 10))
    logit[:, 2, 4] -= 2
    counts = rng.binomial(80, 1 / (1 + np.exp(-logit))).astype(float)
    counts[:, -1, 6:] = counts[0, -1, 3:] = counts[1, :2] = np.nan
    return jaxfts.Curves(counts, trials=80, predictors=rng.normal(size=(7, 1)))


def with_every_term(data):
    return data.replace(predictors=None, **inputs_for(TERMS, data.values))


KNOWN = np.vander(np.linspace(0.2, 1, 10), 3)
MODELS = {
    "joint": (several_places(), jaxfts.Model(factors=3), "float64"),
    "joint, float32": (several_places(), jaxfts.Model("poisson", 2), "float32"),
    "joint, binomial, known": (several_places(), jaxfts.Model("binomial", basis=KNOWN), "float64"),
    "surveillance": (
        with_every_term(several_places().place("2").since(4)),
        jaxfts.Model.surveillance(),
        "float64",
    ),
    "joint, surveillance": (
        with_every_term(several_places().since(5)),
        jaxfts.Model.surveillance("binomial"),
        "float64",
    ),
    "gaussian": (several_places().place("1"), jaxfts.Model("gaussian", 2), "float64"),
    "cut noise": (
        several_places().place("1"),
        replace(jaxfts.Model(factors=2), priors=jaxfts.Priors(noise_max=0.1)),
        "float64",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_nuts_agrees_for_every_kind_of_model(name):
    data, model, precision = MODELS[name]
    options = {"chains": 2, "warmup": 400, "draws": 1200, "progress": False}
    fit = jaxfts.fit(data, model, kernel="nuts", precision=precision, **options)
    stats = fit.idata.sample_stats
    print(stats[["diverging", "n_steps", "acceptance_rate"]].mean().to_pandas())
    assert_agrees_with_gibbs(fit.posterior, data, model)
