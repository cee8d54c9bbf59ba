"""Models as lists of terms: the presets, printing, storing, and what is refused."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxfts
from jaxfts import Model, families, structure, terms
from jaxfts.assembly.specification import from_json, to_json
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal.shapes.known import KnownBasis
from jaxfts.terms.seasonal.zero import ZeroWeights
from tests import outside


def counts(*shape):
    return jaxfts.Curves(np.random.default_rng(0).poisson(20, (*shape, 8)) * 1.0)


def problem_of(model, data=counts(2, 4)):  # noqa: B008
    return Job.new(data, model, Settings()).problem


def test_every_shipped_term_and_family_is_one_of_the_public_kind():
    for module, kind in (terms, jaxfts.Term), (families, jaxfts.Family):
        assert all(issubclass(getattr(module, name), kind) for name in module.__all__)
    assert Model(families.Poisson()) == Model("poisson")


@pytest.mark.parametrize(
    ("seasons", "expected"),
    [
        (10, "[Harmonics(), Trend(), MeanSeason(), Outliers()]"),
        (11, "[Seasonal(), Trend(short=True), Outliers()]"),
    ],
)
def test_a_preset_is_the_list_that_it_prints(seasons, expected):
    model, data = Model.surveillance(), counts(seasons)
    listed = model.terms_for(data)
    assert repr(listed) == expected
    assert expected in repr(model)
    ours, theirs = (problem_of(each, data) for each in (model, Model(terms=listed)))
    constants = KnownBasis | ZeroWeights  # a preset with no seasonal term keeps that term's names
    assert repr([x for x in ours.components if not isinstance(x, constants)]) == repr(
        list(theirs.components)
    )


@pytest.mark.parametrize(
    "asked",
    [
        {"basis": "harmonics"},
        {"factors": 5},
        {"ar_order": 2},
        {"carry_over": "always"},
        {"fixed": {"phi": 0.5}},
        {"priors": jaxfts.Priors(nu_min=4)},
        {"priors": {"nu": dist.Uniform(3, 9)}},
    ],
)
def test_the_preset_has_a_seasonal_term_only_if_something_asks_for_it(asked):
    def has_season(data, **options):
        listed = Model.surveillance(**options).terms_for(data)
        return any(isinstance(each, terms.Seasonal) for each in listed)

    data = counts(2, 4)
    assert has_season(data, **asked)
    assert has_season(data.replace(predictors=np.arange(4.0)[:, None]))
    assert not has_season(data, fixed={"r": 9}, priors=jaxfts.Priors(trend_scale=1))


def test_a_model_and_a_fit_say_what_they_hold(london_fit):
    assert repr(Model(factors=2, priors=jaxfts.Priors(phi_a=2))).splitlines()[:4] == [
        "Model(factors=2, priors=Priors(phi_a=2.0))",
        "  family: negative_binomial",
        "  terms: [Seasonal(factors=2)]",
        "  with covariates: Covariates()",
    ]
    assert "terms: [Level(), Trend()]" in repr(Model(terms=[terms.Trend()]))
    assert repr(london_fit).endswith("draws; terms: Seasonal()>")


def test_a_list_of_terms_survives_json():
    seasonal = terms.Seasonal(basis=np.eye(8, 2), ar_order=2)
    model = Model(terms=[terms.Trend(short=True)]).add(seasonal, terms.Shocks())
    assert from_json(to_json(model)).terms == model.terms
    assert from_json(to_json(model)) == model != Model(terms=model.terms[:2])


def declaring(declare, **methods):
    methods |= {"priors": lambda _: {"s": dist.HalfNormal(1.0)}}
    methods["structure"] = lambda _, p, cells: declare(p["s"], cells)
    return Model(factors=2).add(type("Mine", (jaxfts.Term,), methods)())


class Wrong(outside.Logistic):
    def structure(self, p, counts):
        return structure.PolyaGamma(counts, p["size"])


REFUSED = {
    "trend= has no effect": lambda: Model(trend=True, terms=[]),
    "call it, as Trend()": lambda: Model(terms=[terms.Trend]),
    "Trend has a parameter named 'smooth'": lambda: Model(trend=True).add(terms.Trend()),
    "no nu to fix": lambda: Model(terms=[], fixed={"nu": 5}),
    "cannot be subclassed": lambda: type("Mine", (terms.Trend,), {}),
    "of one number": lambda: Model(priors={"r": 5.0}),
    "r must be positive; cut it": lambda: Model(priors={"r": dist.Normal(20, 5)}),
    "they are r, sigma_eps, nu, phi": lambda: Model(priors={"size": dist.Gamma(2, 1)}),
    "fixed and has a prior": lambda: Model(priors={"r": dist.Gamma(2, 1)}, fixed={"r": 3}),
    "Wrong.structure cannot be used: it does not change with θ": lambda: Model(Wrong()),
    "Mine.structure cannot be used: it gives a float": lambda: declaring(lambda s, cells: 1.0),
    "an effect as well": lambda: declaring(lambda s, _: structure.WhiteNoise("x", s), effect=abs),
    "not positive": lambda: declaring(lambda s, cells: structure.WhiteNoise("x", s * cells.point)),
    "does not broadcast": lambda: declaring(lambda s, _: structure.WhiteNoise("x", jnp.ones(3))),
    "Mine has a parameter named 'mu'": lambda: declaring(
        lambda s, _: structure.WhiteNoise("mu", s)
    ),
    "cannot differ by place": lambda: declaring(
        lambda s, cells: structure.Autoregression("x", [0.5], s + cells.place, shared=True)
    ),
    "design depends on p": lambda: declaring(
        lambda s, cells: structure.Regression("x", s * cells.point[..., None], 1.0)
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_named_before_any_sweep_is_compiled(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        problem_of(REFUSED[message]())


def test_covariates_that_no_term_uses_are_refused():
    data = counts(4).replace(covariates=np.random.default_rng(0).normal(size=(4, 8)))
    with pytest.raises(ValueError, match=r"add jaxfts\.terms\.Covariates\(\)"):
        problem_of(Model(terms=[terms.Seasonal()]), data)
    problem_of(Model(terms=[terms.Seasonal()]), data.replace(covariates=None))


def test_a_users_prior_is_the_one_that_is_drawn():
    """The false-alarm rate is 0.1%."""
    model = Model(basis="harmonics", priors={"r": dist.Gamma(3.0, 0.1)})
    drawn = jaxfts.simulate_prior(counts(3), model, draws=2000)["r"].values.ravel()
    assert stats.kstest(drawn, stats.gamma(3, scale=10).cdf).pvalue > 1e-3
