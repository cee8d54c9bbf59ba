"""A call that the whitened NumPyro model would answer wrongly is an error; the others are right."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.infer import Predictive, init_to_median, init_to_uniform
from numpyro.infer.util import initialize_model, log_density

import jaxfts

KEY = jax.random.key(0)
pytestmark = pytest.mark.smoke


@pytest.fixture(scope="module")
def model(monthly):
    return jaxfts.numpyro_model(*monthly)


@pytest.fixture(scope="module")
def draw(monthly):
    """As MCMC gives one: the coordinates, and the parameters that follow from them."""
    density = jaxfts.log_density(*monthly)
    free = density.init(KEY)
    return free, density.constrain(free)


def stacked(draw):
    return jax.tree.map(lambda x: np.stack([x, x]), draw)


def test_it_cannot_be_drawn_from(model, draw):
    for call in (
        lambda: Predictive(model, num_samples=5)(KEY),
        lambda: Predictive(model, stacked(draw[1]))(KEY),
        handlers.seed(model, 0),
    ):
        with pytest.raises(NotImplementedError, match="simulate_prior"):
            call()


SETTING = {
    "condition": lambda model: handlers.condition(model, {"r": 5.0}),
    "by a function": lambda model: handlers.condition(
        model, condition_fn=lambda site: 5.0 if site["name"] == "r" else None
    ),
    "substitute": lambda model: handlers.substitute(model, {"r": 5.0}),
    "do": lambda model: handlers.do(model, {"r": 5.0}),
    "in a scope": lambda model: handlers.condition(handlers.scope(model, "a"), {"a/r": 5.0}),
}


@pytest.mark.parametrize("how", SETTING)
def test_a_parameter_cannot_be_set(model, how):
    with pytest.raises(ValueError, match=r"r cannot be set .* Model\(fixed="):
        initialize_model(KEY, SETTING[how](model))


def test_a_whole_draw_may_be_given_back(model, draw):
    free, named = draw
    expected = log_density(model, (), {}, free)[0]
    assert log_density(model, (), {}, free | named)[0] == expected
    traced = jax.jit(lambda given: log_density(model, (), {}, given)[0])
    assert float(traced(free | named)) == pytest.approx(float(expected), rel=1e-5)
    with pytest.raises(ValueError, match="r cannot be set"):
        log_density(model, (), {}, free | named | {"r": 2 * named["r"]})
    again = Predictive(model, stacked(free | named))(KEY)
    np.testing.assert_allclose(again["r"], named["r"], rtol=1e-4)


def test_a_users_own_site_may_be_set(model, draw):
    def own():
        model(offset=numpyro.sample("theta", numpyro.distributions.Normal()))

    assert np.isfinite(log_density(handlers.condition(own, {"theta": 0.1}), (), {}, draw[0])[0])


@pytest.mark.parametrize("strategy", [init_to_uniform, init_to_median])
def test_its_sites_can_be_listed_and_started(model, draw, strategy):
    started = handlers.substitute(handlers.seed(model, 0), substitute_fn=strategy())
    for each in handlers.seed(model, 0), started:
        assert set(handlers.trace(each).get_trace()) == {*draw[0], *draw[1], "jaxfts"}
