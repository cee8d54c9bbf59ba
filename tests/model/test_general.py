"""A user's term or family: what is refused, what is predicted, and when two are the same."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxfts
from jaxfts.assembly.specification import from_json, to_json
from jaxfts.families import ZeroInflatedNegativeBinomial
from jaxfts.model.observation.family import Given, ObservationModel
from jaxfts.model.user.component import UserComponent
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms import DayOfWeek
from tests import outside

DATA = jaxfts.Curves(np.tile([0.0, 9, 25, 40, 31, 14, 6, 3], (4, 1))).until(4, observed=3)
NORMAL = {"x": dist.Normal(0, 1)}


def term(priors=NORMAL, effect=lambda p, cells: p["x"] * cells.point):
    methods = {"priors": lambda _: priors, "effect": lambda _, p, cells: effect(p, cells)}
    return jaxfts.Model(factors=2).add(type("Mine", (jaxfts.Term,), methods)())


def family(distribution, priors=NORMAL, by_place=()):
    methods = {"priors": lambda _: priors, "distribution": lambda _, p, x: distribution(p, x)}
    return jaxfts.Model(type("Mine", (jaxfts.Family,), methods | {"by_place": by_place})(), 2)


def poisson(p, theta):
    return dist.Poisson(jnp.exp(theta))


def problem_of(model, data=DATA):
    return Job.new(data, model, Settings()).problem


REFUSED = {
    "does not broadcast": lambda: term(effect=lambda p, cells: p["x"] * jnp.ones(5)),
    "discrete prior": lambda: term({"x": dist.Bernoulli(0.5)}),
    "NumPyro distribution": lambda: term({"x": 1.0}),
    "return a dict": lambda: term([dist.Normal(0, 1)]),
    "is no name": lambda: term({"a b": dist.Normal(0, 1)}),
    "proper prior": lambda: term({"x": dist.ImproperUniform(dist.constraints.real, (), ())}),
    "not finite": lambda: term(effect=lambda p, cells: p["x"] + jnp.log(cells.point)),
    "must cover every cell": lambda: term(
        {"x": dist.Normal(jnp.zeros(2), 1)}, lambda p, cells: p["x"][cells.season]
    ),
    "'y'": lambda: term(effect=lambda p, cells: p["y"]),
    "'phi'": lambda: term({"phi": dist.Normal(0, 1)}, lambda p, cells: p["phi"]),
    "'season'": lambda: term({"season": dist.Normal(0, 1)}, lambda p, cells: p["season"]),
    "'x'": lambda: family(poisson).add(*term()._terms),
    "not a NumPyro distribution": lambda: family(lambda p, theta: theta),
    "Give each cell its own": lambda: family(lambda p, theta: dist.Poisson(3.0)),
    "needs a scalar prior": lambda: family(poisson, by_place=("y",)),
    "no finite density": lambda: family(
        lambda p, theta: dist.Binomial(10, logits=theta, validate_args=True)
    ),
}


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_is_named_with_its_class_before_any_sweep_is_compiled(message):
    with pytest.raises(ValueError, match=re.escape(message)) as error:
        problem_of(REFUSED[message]())
    assert "Mine" in str(error.value)


def test_a_class_is_not_taken_for_an_instance():
    with pytest.raises(TypeError, match=r"call it, as Holiday\(\)"):
        jaxfts.Model().add(outside.Holiday)
    with pytest.raises(ValueError, match=r"an instance of a jaxfts\.Family"):
        jaxfts.Model(outside.ZeroInflated)


def test_the_day_of_the_week_needs_daily_dates():
    with pytest.raises(ValueError, match=r"DayOfWeek.*daily counts"):
        problem_of(jaxfts.Model().add(DayOfWeek()), jaxfts.datasets.london_measles())


def test_a_model_is_a_value():
    holiday, plain = outside.Holiday(2), jaxfts.Model()
    model = plain.add(holiday)
    holiday.point = 5
    assert plain == jaxfts.Model() != model
    assert model == plain.add(outside.Holiday(2)) != plain.add(holiday)
    assert "[Seasonal(), Holiday(point=2)]" in repr(model)


def test_only_the_packages_classes_are_made_from_a_file():
    ours = jaxfts.Model(ZeroInflatedNegativeBinomial(gate_b=9)).add(DayOfWeek(0.5))
    again = from_json(to_json(ours))
    assert (again.family, again._terms) == (ours.family, ours._terms)
    forged = to_json(ours).replace('"terms"', '"cli"')
    assert repr(from_json(forged)._terms[0]) == "<DayOfWeek, not loaded>"


def test_a_program_is_shared_only_by_code_that_computes_the_same():
    """The effect reads a variable outside its class, as it might in a notebook."""
    outer = {"point": 2}

    def code():
        model = term(effect=lambda p, cells: p["x"] * (cells.point == outer["point"]))
        found = problem_of(model).one(UserComponent).code
        return found, hash(found)

    first = code()
    assert code() == first
    outer["point"] = 3
    assert code()[0] != first[0]


def given(scale, **parameters):
    return Given({"sigma_eps": np.asarray(scale), **parameters}, *[np.ones(1)] * 4)


@pytest.fixture(scope="module")
def zero_inflated():
    return problem_of(jaxfts.Model(outside.ZeroInflated(), 2)).one(ObservationModel)


@pytest.mark.parametrize(("scale", "size"), [(0.05, 3.0), (0.4, 30.0), (1.2, 300.0)])
def test_a_counts_mean_and_probability_integrate_the_noise_out(zero_inflated, scale, size):
    counts, linear = np.array([[0.0, 0, 1, 7, 60, 900]]), np.array([[-1.0, 4, 2, 2, 2, 6]])
    inputs = given([[scale]], gate=np.array([0.2]), size=np.array([[size]]))

    def probability(count, centre):
        theta = centre + scale * np.linspace(-12, 12, 40001)
        chance = 0.8 * stats.nbinom.pmf(count, size, size / (size + np.exp(theta)))
        density = stats.norm.pdf(theta, centre, scale)
        return integrate.trapezoid((chance + 0.2 * (count == 0)) * density, theta)

    expected = np.log(np.vectorize(probability)(counts, linear))
    np.testing.assert_allclose(
        zero_inflated.log_probability(counts, linear, inputs), expected, atol=2e-3
    )
    np.testing.assert_allclose(
        zero_inflated.mean(linear, inputs), 0.8 * np.exp(linear + scale**2 / 2), 1e-6
    )


@pytest.mark.parametrize("rate", [3.0, 1e8])
def test_counts_are_drawn_from_the_users_distribution_at_any_size(rate):
    """JAX's own Poisson has the wrong variance at 10⁸. The false-alarm rate is under 10⁻⁵."""
    model = family(
        lambda p, x: dist.ZeroInflatedPoisson(p["x"], jnp.exp(x)), {"x": dist.Beta(1, 4)}
    )
    observation, draws = problem_of(model).one(ObservationModel), 40_000
    theta, inputs = np.full((draws, 1), np.log(rate)), given(0.1, x=np.full(draws, 0.3))
    counts = observation.draw(np.random.default_rng(0), theta, inputs)[:, 0]
    cuts = np.unique(stats.poisson.ppf([0, 0.05, 0.3, 0.7, 0.95], rate).clip(0))
    expected = 0.3 + 0.7 * stats.poisson.cdf(cuts, rate)
    found = (counts[:, None] <= cuts).mean(axis=0)
    assert (np.abs(found - expected) < 5 * np.sqrt(expected * (1 - expected) / draws)).all()


def test_another_distribution_is_drawn_by_numpyro_afresh_for_each_draw():
    """The false-alarm rate is 10⁻⁴."""
    model = family(lambda p, theta: dist.Geometric(logits=-theta), {})
    observation = problem_of(model).one(ObservationModel)
    counts = observation.draw(np.random.default_rng(0), np.full((2000, 2), np.log(3)), given(0.1))
    assert stats.binomtest(int((counts == 0).sum()), counts.size, 0.25).pvalue > 1e-4
    assert stats.binomtest(int((counts > 5).sum()), counts.size, 0.75**6).pvalue > 1e-4
